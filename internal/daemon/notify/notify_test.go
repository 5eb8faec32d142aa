package notify

import (
	"bytes"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ratelord/ratelord/internal/schema/api"
	_ "github.com/ratelord/ratelord/internal/test/testenv/seeded"
	"github.com/ratelord/ratelord/internal/util/text"
)

// follow watches a pool for a time, and gives the first letter of each change.
func follow(length time.Duration, claims bool, troubled func(time.Duration) bool) (changes string) {
	w := watch{claim: func(string) bool { return claims }, incidents: map[subject]*incident{}}
	for at := time.Duration(0); at < length; at += lookEvery {
		p := api.Pool{Owner: "user:ada", Resource: "search", State: api.Calm}
		if troubled(at) {
			p.State, p.Agents = api.Empty, []api.Agent{{ID: "hog", Used: 30, Refused: 1}}
		}
		for _, c := range w.observe(&api.Status{Time: time.Unix(1e9, 0).Add(at), Pools: []api.Pool{p}}) {
			changes += c.Event[:1]
		}
	}
	return changes
}

func TestAnIncidentTakesFewMessages(t *testing.T) {
	for name, c := range map[string]struct {
		troubled func(time.Duration) bool
		want     string
	}{
		"none":               {func(time.Duration) bool { return false }, ""},
		"a moment":           {func(at time.Duration) bool { return at == time.Minute }, ""},
		"an hour":            {func(at time.Duration) bool { return at < time.Hour }, "be"},
		"in every minute":    {func(at time.Duration) bool { return at < 8*time.Hour && at%time.Minute > 40*time.Second }, "bebe"},
		"in every hour":      {func(at time.Duration) bool { return at < 8*time.Hour && at%time.Hour > 50*time.Minute }, "bebebe"},
		"twice, hours apart": {func(at time.Duration) bool { return at%(6*time.Hour) < time.Minute }, "bebe"},
	} {
		if got := follow(12*time.Hour, true, c.troubled); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
	if got := follow(time.Hour, false, func(at time.Duration) bool { return at < time.Minute }); got != "" {
		t.Errorf("told %q of an incident that another node had claimed", got)
	}
}

func TestADegradedDaemonIsAnIncident(t *testing.T) {
	w := watch{incidents: map[subject]*incident{}}
	s := api.Status{Status: api.Degraded, Time: time.Unix(1e9, 0), Problems: []string{"the disk is full"}}
	w.observe(&s)
	s.Time = s.Time.Add(lookEvery)
	if got := w.observe(&s); len(got) != 1 || !strings.Contains(got[0].Summary, "the disk is full") {
		t.Errorf("got %+v", got)
	}
}

func TestANameStaysTextAndItsCommandStillMatches(t *testing.T) {
	active := regexp.MustCompile(`[@<>&#\n]|//|\]\(|\.\pL`)
	command := regexp.MustCompile(`^ratelord pause (?:'([^'-][^']*)'|([\w.:/][\w.:/-]*)) --for 1h$`)
	pieces := []string{"<!channel>", "@here", "<@U1>", "https://", "evil.example", "[x](y)", "`", "'", "$(id)", "-", "#ops", "\n", "&lt;", "zoë", "/", " ", "a"}
	rapid.Check(t, func(t *rapid.T) {
		name := strings.Join(rapid.SliceOfN(rapid.SampledFrom(pieces), 1, 5).Draw(t, "name"), "")
		m := compose("node", "ratelord", []Change{{Event: began, Summary: name + " took it.", Culprits: []string{name}}})
		sentence, rest, _ := strings.Cut(m.Text, "\n")
		glob := command.FindStringSubmatch(m.Command)
		if active.MatchString(sentence) || active.MatchString(rest) || strings.Count(m.Text, "`") != 2 || !strings.Contains(rest, m.Command) {
			t.Fatalf("%q", m.Text)
		}
		if glob == nil || !text.Glob(glob[1]+glob[2]).Matches(name) {
			t.Fatalf("%q does not pause %q", m.Command, name)
		}
	})
}

func TestDeliveryIsRetriedAndTheURLIsNotLogged(t *testing.T) {
	var calls atomic.Int32
	var body atomic.Value
	receiver := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		data, _ := io.ReadAll(r.Body)
		if body.Store(string(data)); calls.Add(1) == 1 {
			http.Error(w, r.URL.String(), http.StatusBadGateway)
		}
	}))
	var log bytes.Buffer
	n, err := New(Options{URL: receiver.URL + "/s3cret?s3cret", Logger: slog.New(slog.NewTextHandler(&log, nil))})
	if err != nil {
		t.Fatal(err)
	}
	n.deliver(t.Context(), message{Text: "hello"})
	if calls.Load() != 2 || !strings.HasPrefix(body.Load().(string), `{"text":"hello"`) || !strings.Contains(log.String(), "502") {
		t.Errorf("%d calls, the last with %s; log: %s", calls.Load(), body.Load(), &log)
	}
	receiver.Close()
	_, refused := n.post(t.Context(), nil)
	_, malformed := New(Options{URL: "hooks.example/s3cret"})
	if said := log.String() + refused.Error() + malformed.Error(); strings.Contains(said, "s3cret") || strings.Contains(said, "127.0.0.1") {
		t.Errorf("the URL is in: %s", said)
	}
}
