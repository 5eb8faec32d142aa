package rules

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

var now = time.Date(2030, 1, 7, 3, 0, 0, 0, time.UTC)

// A node is a keeper and what it has told its governor.
type node struct {
	*Keeper
	inForce *policy.Set
	actions string
}

func (n *node) SetRules(s *policy.Set) { n.inForce = s }

func (n *node) Note(r *event.Record) error {
	if r.Types.Has(event.OperatorAction) {
		n.actions += r.Notice.To + " "
	}
	return nil
}

func (n *node) paused(agent string) bool { return n.inForce.Paused(agent) != "" }

func open(dir, file string) (*Keeper, error) {
	return Open(Options{DataDir: dir, File: file, BuiltIn: []byte("policies: []"), Logger: slog.New(slog.DiscardHandler)})
}

func start(t *testing.T, dir, file string, at time.Time) *node {
	t.Helper()
	k, err := open(dir, file)
	if err != nil {
		t.Fatal(err)
	}
	n := &node{Keeper: k, inForce: k.Rules()}
	k.Start(n, at)
	return n
}

func write(t *testing.T, path, content string) string {
	t.Helper()
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func (n *node) pause(t *testing.T, agent, length string) Change {
	t.Helper()
	_, changes, err := n.Set(now, api.Override{Kind: api.Pause, Agent: agent}, length)
	if err != nil {
		t.Fatal(err)
	}
	return changes[0]
}

func TestOverridesOutlastRestartsAndReloadsUntilTheirTime(t *testing.T) {
	dir := t.TempDir()
	n := start(t, dir, "", now)
	n.pause(t, "nap", "1h")
	n.pause(t, "ci-*", "")
	if _, err := n.Reload(write(t, filepath.Join(dir, "p.yaml"), "extends: default")); err != nil || !n.paused("nap") {
		t.Errorf("a reload ended the pause, or: %v", err)
	}
	if n = start(t, dir, "", now.Add(59*time.Minute)); !n.paused("nap") || !n.paused("ci-1") || n.paused("other") {
		t.Errorf("after a restart: %v", n.table)
	}
	if n = start(t, dir, "", now.Add(time.Hour)); n.paused("nap") || !n.paused("ci-1") || n.actions != "expire " {
		t.Errorf("after an hour: %v, %s", n.table, n.actions)
	}
}

func TestResume(t *testing.T) {
	n := start(t, t.TempDir(), "", now)
	n.pause(t, "ci-*", "")
	n.pause(t, "crawler", "")
	if _, _, err := n.Set(now, api.Override{Kind: api.Limit, Agent: "crawler", Cap: "5 %"}, ""); err != nil || len(n.inForce.Budgets) != 1 {
		t.Fatal(err, n.inForce.Budgets)
	}
	if _, _, err := n.Resume(now, "ci-1", "ada"); err == nil || !strings.Contains(err.Error(), "resume 'ci-*'") {
		t.Errorf("a name under a glob: %v", err)
	}
	if changed, _, err := n.Resume(now, "crawlr", "ada"); err != nil || !strings.Contains(changed.Warnings[0], `"crawler"`) {
		t.Errorf("a misspelt name: %v, %v", changed, err)
	}
	if changed, _, _ := n.Resume(now, "crawler", "ada"); len(changed.Overrides) != 2 || n.paused("crawler") || len(n.inForce.Budgets) != 0 || !n.paused("ci-1") {
		t.Errorf("resuming one agent: %v", changed)
	}
	if changed, _, _ := n.Resume(now, "*", "ada"); len(changed.Overrides) != 1 || n.paused("ci-1") {
		t.Errorf("resuming all: %v", changed)
	}
}

func TestBadOverridesChangeNothing(t *testing.T) {
	n := start(t, t.TempDir(), "", now)
	for _, c := range []struct {
		o            api.Override
		length, want string
	}{
		{api.Override{Kind: api.Pause, Agent: " "}, "", "missing"},
		{api.Override{Kind: api.Pause, Agent: "a\x1b"}, "", "control"},
		{api.Override{Kind: api.Pause, Agent: event.ExternalAgent}, "", "bypasses"},
		{api.Override{Kind: api.Pause, Agent: "a"}, "60", "with its unit"},
		{api.Override{Kind: api.Pause, Agent: "a"}, "-1h", "with its unit"},
		{api.Override{Kind: api.Limit, Agent: "a", Cap: "5.000"}, "", "ambiguous"},
		{api.Override{Kind: api.Limit, Agent: "a", Cap: "5", Pool: "cor"}, "", `"core"`},
		{api.Override{Kind: api.Limit, Agent: "a", Cap: "5%", Pool: "*"}, "", "in units"},
	} {
		if _, _, err := n.Set(now, c.o, c.length); err == nil || !strings.Contains(err.Error(), c.want) || n.actions != "" {
			t.Errorf("%+v for %q: %v, after %q", c.o, c.length, err, n.actions)
		}
	}
}

func TestAPauseHoldsEvenIfItCannotBeSaved(t *testing.T) {
	n := start(t, filepath.Join(t.TempDir(), "gone"), "", now)
	if changed, _, err := n.Set(now, api.Override{Kind: api.Pause, Agent: "a"}, ""); err != nil || !n.paused("a") || len(changed.Warnings) != 1 {
		t.Errorf("%v, %v", changed, err)
	}
}

func TestAnotherNodesChangesAreAdoptedOnce(t *testing.T) {
	dir := t.TempDir()
	change, n := start(t, t.TempDir(), "", now).pause(t, "a", "1h"), start(t, dir, "", now)
	n.Adopt(now, change)
	n.Adopt(now, change)
	n.Adopt(now, Change{Key: "slow:a", Value: []byte(`{"kind":"slow","agent":"a"}`)})
	if !start(t, dir, "", now).paused("a") || n.actions != "pause " {
		t.Errorf("after %q: %v", n.actions, n.table)
	}
	n.Adopt(now, Change{Key: change.Key, At: now.Add(time.Second)})
	if kept := start(t, dir, "", now).Changes(); n.paused("a") || len(kept) != 1 || kept[0].Value != nil || !kept[0].At.After(now) {
		t.Errorf("the end was not adopted and kept: %v", kept)
	}
}

func TestTheLastFileIsRememberedAndNeverSilentlyDropped(t *testing.T) {
	dir := t.TempDir()
	first, second := write(t, filepath.Join(dir, "1.yaml"), "policies: []"), write(t, filepath.Join(dir, "2.yaml"), "extends: default")
	source := func() string { return start(t, dir, "", now).Policy().Source }
	n := start(t, dir, first, now)
	if _, err := n.Reload(filepath.Join(dir, "absent.yaml")); err == nil || source() != first {
		t.Errorf("after a refused file: %v, %s", err, source())
	}
	if loaded, err := n.Reload(second); err != nil || source() != second || len(loaded.Warnings) != 1 || n.Policy().Error != "" {
		t.Errorf("after another file: %+v, %v, %s", loaded, err, source())
	}
	write(t, second, "polices: []")
	_, invalid := open(dir, "")
	os.Remove(second)
	_, gone := open(dir, "")
	for _, err := range []error{invalid, gone} {
		if err == nil || !strings.Contains(err.Error(), second) || !strings.Contains(err.Error(), "--policies default") {
			t.Errorf("got %v", err)
		}
	}
	if start(t, dir, api.DefaultPolicy, now); source() != "the default policy" {
		t.Errorf("after going back: %s", source())
	}
}
