package gate_test

import (
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"

	. "github.com/macfly-go/tp/internal/test/testkit"
)

// upload starts a request whose body does not arrive until the returned pipe is written to.
func (a *api) upload(caller string, length int64) *io.PipeWriter {
	body, pipe := io.Pipe()
	r := dropOrders().request("")
	r.Body, r.ContentLength, r.Header["Caller"] = body, length, []string{caller}
	go a.serve(r)
	a.Cleanup(func() { _ = pipe.Close() })
	synctest.Wait()
	return pipe
}

func TestBodiesShareABudget(t *testing.T) {
	withAPI(t, "", func(a *api) {
		a.MaxBody, a.Describe = 32<<20, func(*http.Request, []byte) (string, string) { return "Upload", "" }
		from := func(caller string) call {
			c := dropOrders()
			c.body, c.header["Caller"] = "x", []string{caller}
			return c
		}
		first := a.upload("a", a.MaxBody)
		a.upload("a", a.MaxBody)
		a.expect(a.send(from("a"), ""), 429, "this caller's request bodies")
		a.challenge(from("b"))

		for _, caller := range []string{"b", "b", "c", "c", "d", "d"} {
			a.upload(caller, a.MaxBody)
		}
		a.expect(a.send(from("e"), ""), 429, "too many request bodies")

		first.CloseWithError(errors.New("the caller left"))
		synctest.Wait()
		a.challenge(from("a"))

		Must(a.upload("a", -1).Write(make([]byte, 17<<20))) // its buffer grows to 32 MiB
		a.expect(a.send(from("a"), ""), 429, "this caller's request bodies")
	})
}

func TestABodyThatCannotBeShownIsNotRead(t *testing.T) {
	withAPI(t, "", func(a *api) {
		r := dropOrders().request("")
		r.Body, r.ContentLength = io.NopCloser(iotest.ErrReader(errors.New("read"))), 2501
		a.expect(a.serve(r), 413, "limit is 2500 bytes")

		endless := strings.NewReader(strings.Repeat("x", 1<<20))
		r.Body, r.ContentLength = io.NopCloser(endless), -1
		a.expect(a.serve(r), 413, "limit is 2500 bytes")
		Equal(a, "bytes read", endless.Size()-int64(endless.Len()), 2501)
	})
}

func TestABodyArrivesWholeInAnyPieces(t *testing.T) {
	withAPI(t, "", func(a *api) {
		a.MaxBody, a.Describe = 9000, func(*http.Request, []byte) (string, string) { return "Upload", "" }
		for _, size := range []int{1, 4096, 4097, 9000} {
			c := dropOrders()
			c.body = strings.Repeat("0123456789", 900)[:size]
			for _, length := range []int64{-1, 0, int64(size)} {
				r := c.request(a.approve(c))
				r.Body, r.ContentLength = io.NopCloser(iotest.DataErrReader(iotest.OneByteReader(r.Body))), length
				Equal(a, "status", a.serve(r).Code, 200)
				Equal(a, "ran", a.ran.All()[a.ran.Count()-1], "DELETE /db/orders "+c.body)
			}
		}
	})
}
