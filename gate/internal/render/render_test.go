package render_test

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/macfly-go/tp/gate/internal/render"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

const limit = 32 << 10

func body(text string, header ...string) render.Body {
	b := render.Body{Bytes: []byte(text), Header: http.Header{}}
	if header != nil {
		b.Header.Set(header[0], header[1])
	}
	return b
}

func gzipped(text string, header gzip.Header) string {
	var packed strings.Builder
	w := gzip.NewWriter(&packed)
	w.Header = header
	Must(w.Write([]byte(text)))
	Check(w.Close())
	return packed.String()
}

func TestLayouts(t *testing.T) {
	const form = "application/x-www-form-urlencoded"
	for want, b := range map[string]render.Body{
		"Body, 47 bytes of JSON, indented:\n{\n  \"a\": 1.0,\n  \"a\": [\n    {},\n    \"\\\",\\u0041 \\u{202E}\"\n  ]\n}": body(`{"a":1.0, "a":[{ },"\",\u0041 ` + "\u202e" + `"]}` + "          \n"),
		"Body, 8 bytes:\n{\"a\":1}}": body(`{"a":1}}`),
		"Body, 24 bytes of a form, with a line for each field:\nt=orders\nif=a+%3E%0A1\n    decoded: \"if=a >\\n1\"\n%z": body("t=orders&if=a+%3E%0A1&%z", "Content-Type", form),
		"Body, 13 bytes:\nSET a=a+1&b=2": body("SET a=a+1&b=2", "Content-Type", form),
		"Body, 7 bytes:\na=1&b=2":        body("a=1&b=2"),
		"Body, 22 bytes that are not text, in hexadecimal with any text in quotes:\n00 ff 61 62 00\n\"say \\\"00\\\"\\n\"\n\"refs/x\"\n00 01": body("\x00\xffab\x00say \"00\"\nrefs/x\x00\x01"),
	} {
		Equal(t, "text", b.Whole(limit), want)
	}
}

func TestGzip(t *testing.T) {
	show := func(packed string) string { return body(packed, "Content-Encoding", "gzip").Whole(limit) }
	packed := gzipped(`{"drop":true}`, gzip.Header{Name: "a.json"})
	Equal(t, "text", show(packed), fmt.Sprintf("Body, %d bytes of gzip named \"a.json\", unpacked to 13 bytes of JSON, indented:\n{\n  \"drop\": true\n}", len(packed)))
	Lacks(t, body(packed).Whole(limit), "unpacked")
	for _, field := range []string{"&rm=1", "& a=1", "&a= 1", "&all="} {
		Has(t, show(packed[:4]+field+"&"+packed[10:]), `has ["`+field+`"]`, `"drop": true`)
	}
	for _, other := range []string{
		packed + "&drop=all", packed + packed, packed[:len(packed)-1], gzipped(strings.Repeat("x", 1<<20), gzip.Header{}),
		gzipped("x", gzip.Header{Comment: "&drop=all&"}), gzipped("x", gzip.Header{Extra: []byte("&drop=all&")}),
	} {
		Has(t, show(other), "cannot be shown unpacked", fmt.Sprintf("Body, %d bytes that are not text", len(other)))
	}
}

func TestALayoutGivesWayToOneThatFits(t *testing.T) {
	dense := `{"rows":[` + strings.Repeat(`[1,2,3],`, 2500) + `[]],"delete_after":true}`
	text := body(dense).Whole(limit)
	Has(t, text, "\n \"delete_after\": true\n")
	Equal(t, "fits", len(text) <= limit, true)

	for text, plainest := range map[string]string{
		dense: "Body, 20033 bytes:\n" + dense,
		strings.Repeat("[", 5000) + strings.Repeat("]", 5000): "Body, 10000 bytes:\n" + strings.Repeat("[", 5000) + strings.Repeat("]", 5000),
		"\x00abcd": "Body, 5 bytes that are not text, in hexadecimal:\n00 61 62 63 64",
	} {
		Equal(t, "text", body(text).Whole(len(plainest)), plainest)
		Equal(t, "fits in a byte less", len(body(text).Whole(len(plainest)-1)) < len(plainest), false)
	}
}

func TestStart(t *testing.T) {
	const ending = "\n[The rest of the body is not shown.]"
	long := strings.Repeat("語", 1<<18)
	for begins, b := range map[string]render.Body{
		"It begins:\n\\u{202E}語": body("\u202e" + long),
		"It begins, as indented JSON:\n{\n  \"name\": \"left-pad\",\n  \"data\": \"語": body(`{"name":"left-pad","data":"` + long + `"}`),
		"It begins, in hexadecimal with any text in quotes:\n00\n\"name\"\ne8 aa":     body("\x00name" + long),
		"Unpacked from gzip, it begins:\n語":                                           body(gzipped(long, gzip.Header{}), "Content-Encoding", "gzip"),
	} {
		for _, limit := range []int{500, 501, 502, limit} {
			text := b.Start(limit)
			Equal(t, begins, []bool{strings.HasPrefix(text, begins), strings.HasSuffix(text, ending), len(text) <= limit, utf8.ValidString(text)}, []bool{true, true, true, true})
		}
	}
}

// FuzzBody checks that only white space is added to JSON, and that nothing invisible is shown.
func FuzzBody(f *testing.F) {
	f.Add(`{"a":[1,{"b":"\\"},[ ]],"c":"]\""}`, 100)
	f.Add("a=%E2%80%AE&b", 1000)
	f.Add(gzipped("\u202e", gzip.Header{Name: "\u00ad"}), 1000)
	f.Fuzz(func(t *testing.T, text string, room int) {
		b := body(text, "Content-Type", "application/x-www-form-urlencoded")
		b.Header.Set("Content-Encoding", "gzip")
		room %= limit
		shown := b.Whole(room)
		if len(shown) > room {
			shown = b.Start(room)
		}
		Equal(t, "invisible characters", strings.ContainsAny(shown, "\x00\r\x1b\u202e\u00ad\u200b") || !utf8.ValidString(shown), false)
		heading, indented, _ := strings.Cut(shown, "\n")
		if heading == fmt.Sprintf("Body, %d bytes of JSON, indented:", len(text)) && render.Text(text) == text {
			var got, want bytes.Buffer
			NoError(t, json.Compact(&got, []byte(indented)))
			NoError(t, json.Compact(&want, []byte(text)))
			Equal(t, "JSON", got.String(), want.String())
		}
	})
}
