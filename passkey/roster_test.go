package passkey_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding/unicode"

	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/passkey"
)

func read(text string) ([]passkey.Member, error) { return passkey.ReadRoster(strings.NewReader(text)) }

func twoKeys() (one, two string) {
	members := Must(read(fixture("roster-v1.txt")))
	return members[0].Key, members[1].Key
}

func TestARosterAsPeopleWriteIt(t *testing.T) {
	one, two := twoKeys()
	want := []passkey.Member{{Email: reviewer, Key: one, Groups: []string{"sre", "DBA"}}, {Email: operator, Key: two}}
	plain := fmt.Sprintf("%s %s sre,DBA\n%s %s\n", reviewer, one, operator, two)
	swap := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(plain) }
	for name, text := range map[string]string{
		"plain":                      plain,
		"no last line end":           strings.TrimSpace(plain),
		"CRLF and a byte-order mark": "\ufeff" + swap("\n", "\r\n"),
		"CR":                         swap("\n", "\r"),
		"a soft break at the end":    swap("\n", "\u2028\n"),
		"UTF-16":                     Must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(plain)),
		"tabs and blank lines":       swap(" ", "\t \t", "\n", " \n\n\t"),
		"comments, in Latin-1 too":   "#" + operator + " " + one + "\n" + swap("\n", " # cl\xe9, #2\n  # more\n"),
		"capitals":                   swap(reviewer, "Reviewer@EXAMPLE.com", two, strings.ToUpper(two)),
		"spaces among groups":        swap("sre,DBA", "sre , DBA,"),
		"from a chat":                "```\n" + swap(" ", "\u00a0", one, one[:30]+"\u200b"+one[30:], operator, "`"+operator, two, two+"`") + "```",
	} {
		got, err := read(text)
		Equal(t, name+": error", err, nil)
		Equal(t, name, got, want)
	}
	groups := []string{"/eng/on-call", "cn=db_admins", "sre@example.com", "r&d:c++", "运维", "e\u0301quipe"}
	Equal(t, "groups as providers name them", Must(read(reviewer + " " + one + " " + strings.Join(groups, ",")))[0].Groups, groups)
	Equal(t, "an empty file", len(Must(read(""))), 0)
	Equal(t, "a line pasted twice", len(Must(read(plain+plain))), 4)
	Equal(t, "only ASCII folds", Must(read("\u212aÉ#EXT#@x " + one))[0].Email, "\u212aÉ#ext#@x")
}

func TestBadLinesAreNamedAndTheRestCount(t *testing.T) {
	key, good := twoKeys()
	start := reviewer + " "
	for bad, why := range map[string]string{
		start + key[:60] + "\n" + key[60:] + " sre":              "wrapped",
		start + key[:3] + "\n\n" + key[3:40] + "\n  " + key[40:]: "wrapped",
		start + key[:60] + " " + key[60:]:                        "wrapped",
		start + key[:60] + " sre":                                "cut short",
		start + key[:60] + "…":                                   "cut short",
		start + key + "a":                                        "joined",
		start + key + ",sre":                                     "joined",
		start + key[:60] + "a" + key[60:]:                        "changed",
		start + key + " [sre,dba]":                               "brackets",
		"//" + start + key:                                       "# for a comment",
		"-" + start + key:                                        "# for a comment",
		"!" + start + key:                                        "# for a comment",
		start + strings.Replace(key, "tpkey1", "tpkey2", 1):      "version",
		start + "ssh-ed25519 hunter2":                            "not a key",
		start + "tpkey1aaaqaalbmjjdvofw":                         "cannot be used",
		start:                                                    "no key",
		key:                                                      "no address",
		"hunter2":                                                "plain address",
		"<" + reviewer + "> " + key:                              "plain address",
		"r\xe9viewer@example.com " + key:                         "UTF-8",
		start + key + " \x1b[2J":                                 "cannot be read",
		start + key + " sre,//dba,admin":                         "commas",
		"_" + reviewer + "_ " + key:                              "plain address",
		reviewer + ". " + key:                                    "plain address",
		start + key + " dba,/*ops,sre,admin*/":                   "commas",
		start + key + " dba,(ops,sre,admin)":                     "brackets",
		start + key + " sre\uff0cdba":                            "commas",
		"# gone\u2028" + start + key:                             "line break",
		"# gone\u0085" + start + key:                             "line break",
		"# gone\r" + start + key:                                 "line break",
		start + key + " not sre":                                 "commas",
		start + key + " sre#,admin":                              "commas",
		start + key + " " + good:                                 "commas",
		start + key + " " + operator + " " + good:                "commas",
	} {
		members, err := read("# people\r\n\r\n" + bad + "\r\n" + operator + " " + good)
		Equal(t, bad, members, []passkey.Member{{Email: operator, Key: good}})
		ErrorHas(t, err, "line 3: ", why)
		Lacks(t, err.Error(), "\n", "hunter2")
	}
	_, err := read(start + key[:60] + "\n" + key[60:] + "\n" + start + "\n")
	ErrorHas(t, err, "line 1: the key was wrapped", "\nline 3: the address has no key")
}

func TestEveryCutAndEverySlipInAKeyIsCaught(t *testing.T) {
	key, _ := twoKeys()
	for i := 1; i < len(key); i++ {
		_, err := read(reviewer + " " + key[:i])
		ErrorHas(t, err, "cut short")
		for _, slip := range "ab7=" {
			if members, _ := read(reviewer + " " + key[:i] + string(slip) + key[i+1:]); members != nil && byte(slip) != key[i] {
				t.Errorf("%c at %d went unnoticed", slip, i)
			}
		}
	}
}

func TestAKeyUnderTwoAddressesCountsForNeither(t *testing.T) {
	shared, own := twoKeys()
	members, err := read(strings.Join([]string{reviewer + " " + shared, reviewer + " " + shared, operator + " " + own, operator + " " + strings.ToUpper(shared)}, "\n"))
	Equal(t, "members", members, []passkey.Member{{Email: operator, Key: own}})
	ErrorHas(t, err, "line 1: line 4 has the same key", "line 2: line 4 has", "line 4: line 1 has")
}

func TestLimits(t *testing.T) {
	members, err := read(fixture("roster-v1.txt") + strings.Repeat("\n", 4<<20))
	ErrorHas(t, err, "4 MiB")
	Equal(t, "members of too much", members, nil)

	_, err = read(strings.Repeat("x\n", 150))
	ErrorHas(t, err, "line 100: ", "50 more lines")

	broken := errors.New("broken")
	_, err = passkey.ReadRoster(iotest.ErrReader(broken))
	ErrorIs(t, err, broken)
}
