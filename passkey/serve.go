package passkey

import (
	"net/http"
	"net/url"

	"github.com/macfly-go/tp/internal/web"
	"github.com/macfly-go/tp/internal/web/signin"
)

// A task is what a visitor has come for. It is also the name of the query parameter
// that holds the page to return to.
type task string

const (
	enrol   task = "enrol"
	signIn  task = "next"
	confirm task = "confirm"
)

// The form's fields.
const (
	fieldAnswer  = "answer"
	fieldAddress = "address"

	maxForm = 64 << 10
)

// A goal is a task, and the absolute URL of the page that it is for, if any.
type goal struct {
	task task
	page string
}

func (g goal) digest() string { return digest(string(g.task) + " " + g.page) }

// ServeHTTP shows a prompt on GET, and takes its answer on POST. With no query, that is
// the enrolment, which stores nothing and grants nothing. It answers at its URL's path,
// even if a proxy has stripped a prefix from it.
func (p *Provider) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	web.Policy{Script: script}.Protect(w.Header())
	g, err := p.parseGoal(r.URL.Query())
	switch {
	case !web.IsAt(r, p.self.Path):
		http.NotFound(w, r)
	case r.URL.Query().Has(signin.ParamLogout):
		signin.ServeLogout(w, r, p.self, p.cookies.SignOut)
	case err != nil:
		web.Notice{
			Status: http.StatusBadRequest, Title: "This link does not work",
			Message: "Open the link that you were given for the request.", Detail: err.Error(),
		}.Write(w)
	case r.Method == http.MethodGet, r.Method == http.MethodHead:
		p.prompt(w, r, g, p.checkOtherAddress(r, g))
	case r.Method == http.MethodPost:
		r.Body = http.MaxBytesReader(w, r.Body, maxForm)
		if failure := p.handleAnswer(w, r, g); failure != nil {
			p.prompt(w, r, g, failure)
		}
	default:
		w.Header().Set("Allow", "GET, HEAD, POST")
		http.Error(w, "method not allowed", http.StatusMethodNotAllowed)
	}
}

func (p *Provider) parseGoal(query url.Values) (goal, error) {
	for _, t := range []task{confirm, signIn, enrol} {
		if query.Has(string(t)) {
			u, err := signin.ReturnPage(p.self, query.Get(string(t)))
			if err != nil {
				return goal{}, err
			}
			return goal{t, u.String()}, nil
		}
	}
	return goal{task: enrol}, nil
}

// handleAnswer verifies a POST. It writes the response, unless it returns a problem.
func (p *Provider) handleAnswer(w http.ResponseWriter, r *http.Request, g goal) *problem {
	answer := []byte(r.PostFormValue(fieldAnswer))
	if g.task == enrol { // its attempt stays, so that a reload shows the line again
		l, failure := p.verifyCreation(r, g, answer)
		if failure == nil {
			showLine(w, l, g.page)
		}
		return failure
	}
	a, l, failure := p.verifyAssertion(r, g, answer)
	if failure != nil {
		return failure
	}
	if p.setCookies(w, r, a, g, l) != nil {
		return cookieFailed
	}
	w.Header().Set("Location", g.page)
	w.WriteHeader(http.StatusSeeOther)
	return nil
}

// checkOtherAddress explains why somebody who has a proof is asked for one: the page knows
// them by another address. Otherwise they would be sent back here with no explanation.
func (p *Provider) checkOtherAddress(r *http.Request, g goal) *problem {
	if g.task != confirm {
		return nil
	}
	if holder := p.proofHolder(r, g.page); holder != nil {
		return otherAddress(holder.Email)
	}
	return nil
}
