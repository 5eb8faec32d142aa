package github

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/ratelord/ratelord/internal/provider/github/standin"
)

func TestETagForEarnsA304WithAnotherToken(t *testing.T) {
	server, err := standin.Start(standin.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer server.Close()
	server.Put("/repos/o/r", standin.Page{Body: `{"id":1}`})

	r, _ := http.NewRequest(http.MethodGet, "https://api.github.com/repos/o/r", nil)
	r.Header = headerOf("Accept: application/json", "Authorization: token "+standin.Token("ada", 2))
	r.Header.Set("If-None-Match", ETagFor(r.Header, []byte(`{"id":1}`)))
	answer, err := server.Transport().RoundTrip(r)
	if err != nil {
		t.Fatal(err)
	}
	defer answer.Body.Close()
	if answer.StatusCode != http.StatusNotModified {
		t.Errorf("got %s", answer.Status)
	}
}

func TestMayHidePage(t *testing.T) {
	list := func(n int) string { return "[" + strings.Repeat("[1,2],", n-1) + "{}]" }
	const next = `<https://api.github.com/x?page=2>; rel="next"`
	const last = `, <https://api.github.com/x?page=3>; rel="last"`
	for _, c := range []struct {
		target, link, body string
		want               bool
	}{
		{"/x", "", list(30), true},
		{"/x", "", list(29), false},
		{"/x", next, list(30), false},
		{"/repos/o/r/issues/1/comments", next + last, list(30), true},
		{"/repos/o/r/pulls/1/commits", next + last, list(30), true},
		{"/repos/o/r/issues?direction=asc", next + last, list(30), true},
		{"/repos/o/r/issues", next + last, list(30), false},
		{"/repos/o/r/commits", next + last, list(30), false},
		{"/x?per_page=2&page=2", `<https://api.github.com/x?page=1>; rel="prev"`, list(2), true},
		{"/x?per_page=500", "", list(100), true},
		{"/x?per_page=100", "", list(30), false},
		{"/x?per_page=1", next, list(1), true},
		{"/notifications?per_page=100", "", list(50), true},
		{"/x", "", `{"commits":` + list(30) + `}`, true},
		{"/x", "", `{"total_count":30,"runs":` + list(30) + `}`, false},
		{"/x", "", "diff --git", false},
	} {
		u, _ := url.Parse(c.target)
		if got := MayHidePage(u, headerOf("Link: "+c.link), []byte(c.body)); got != c.want {
			t.Errorf("%s %s %.30s: got %v", c.target, c.link, c.body, got)
		}
	}
}
