package main

import (
	"bufio"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"os"
	"regexp"
	"strings"

	"golang.org/x/term"

	"github.com/macfly-go/tp/internal/textfile"
	"github.com/macfly-go/tp/internal/token"
)

// maxInput has room for the largest header in the widest encoding.
const maxInput = 4*token.MaxHeaderBytes + 4

// An input is a secret, given by a pair of flags or on standard input. Its errors
// do not quote the flags' values, in case the secret itself was put there.
type input struct {
	name      string
	file, env string
}

func newInput(flags *flag.FlagSet, name string) *input {
	in := &input{name: name}
	flags.StringVar(&in.file, name+"-file", "", "read the "+name+" from this `file`, or from standard input for -")
	flags.StringVar(&in.env, name+"-env", "", "read the "+name+" from this environment `variable`")
	return in
}

// holds rewrites the flags' usage to say what the secret is.
func (in *input) holds(flags *flag.FlagSet, what string) {
	flags.Lookup(in.name + "-file").Usage = "read from this `file` " + what
	flags.Lookup(in.name + "-env").Usage = "read from this environment `variable` " + what
}

func (in *input) given() bool     { return in.file != "" || in.env != "" }
func (in *input) fromStdin() bool { return in.file == "-" || !in.given() }

// flag returns the name of the flag in use, for an error.
func (in *input) flag() string {
	if in.env != "" {
		return "-" + in.name + "-env"
	}
	return "-" + in.name + "-file"
}

// notBothFromStdin returns an error if both inputs would read standard input.
func notBothFromStdin(a, b *input) error {
	if a.fromStdin() && b.fromStdin() {
		return badInput("the %[1]s and the %[2]s cannot both come from standard input: use -%[2]s-file or -%[2]s-env", a.name, b.name)
	}
	return nil
}

func (in *input) read() (string, error) {
	if in.file != "" && in.env != "" {
		return "", badInput("give -%[1]s-file or -%[1]s-env, not both", in.name)
	}
	if in.env != "" {
		if text := os.Getenv(in.env); text != "" {
			return text, nil
		}
		return "", badInput("-%s-env: the variable that it names is unset or empty", in.name)
	}
	data, err := in.readFile()
	if err != nil {
		return "", badInput("%s: cannot read the %s file: %w", in.flag(), in.name, withoutPath(err))
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return "", badInput("%s: %w", in.flag(), err)
	}
	return text, nil
}

// readLine returns a secret that is one line of ASCII, such as a URL, without the
// space or the quotes around it. It returns "" if neither flag was given.
func (in *input) readLine() (string, error) {
	if !in.given() {
		return "", nil
	}
	text, err := in.read()
	if err != nil {
		return "", err
	}
	text = strings.Trim(text, " \t\r\n\x1a\u00a0\u200b\ufeff")
	if quoted := inQuotes.FindStringSubmatch(text); quoted != nil {
		text = quoted[1]
	}
	if text == "" {
		return "", badInput("%s: it is empty", in.flag())
	}
	if strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' }) {
		return "", badInput("%s: it must hold one line of ASCII, and nothing else", in.flag())
	}
	return text, nil
}

var inQuotes = regexp.MustCompile(`^["'“‘](.*)["'”’]$`)

func (in *input) readFile() ([]byte, error) {
	file := os.Stdin
	if !in.fromStdin() {
		var err error
		if file, err = os.Open(in.file); err != nil {
			return nil, err
		}
		defer func() { _ = file.Close() }()
	}
	if isTerminal(file) {
		return in.readPasted(file)
	}
	data, err := io.ReadAll(io.LimitReader(file, maxInput+1))
	if len(data) > maxInput {
		return nil, fmt.Errorf("it is over the limit of %d MiB", maxInput>>20)
	}
	return data, err
}

// readPasted reads in raw mode, as a terminal would otherwise show the secret, and
// cut a long line short.
func (in *input) readPasted(terminal *os.File) (data []byte, err error) {
	const ctrlC, ctrlD = 3, 4
	state, err := term.MakeRaw(int(terminal.Fd()))
	if err != nil {
		return nil, err
	}
	defer func() {
		err = errors.Join(err, term.Restore(int(terminal.Fd()), state))
		fmt.Fprintln(os.Stderr)
	}()
	fmt.Fprintf(os.Stderr, "Paste the %s, which stays hidden, then press Ctrl-D: ", in.name)
	for keys := bufio.NewReader(io.LimitReader(terminal, maxInput)); ; {
		switch key, err := keys.ReadByte(); {
		case err != nil:
			return nil, err
		case key == ctrlC:
			return nil, errors.New("interrupted")
		case key == ctrlD:
			return data, nil
		default:
			data = append(data, key)
		}
	}
}

// withoutPath drops the name from a file's error, in case a secret was given for it.
func withoutPath(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}
