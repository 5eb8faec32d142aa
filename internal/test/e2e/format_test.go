//go:build unix

package e2e

import (
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

const v1Dir = "testdata/v1"

// v1Facts is what the daemon that made the directory said of it.
type v1Facts struct {
	Made                  time.Time
	Seq                   uint64
	Events                []string
	Reservation, SeenAs   string
	RegisteredToken, Seen string
}

func TestADataDirectoryOfVersion1Opens(t *testing.T) {
	t.Parallel()
	r := rig{testenv.New(t, testenv.Options{Policies: testenv.NoRules, Flags: []string{"--retain", "0"}}), t}
	var facts v1Facts
	r.must(json.Unmarshal(r.file(v1Dir, "facts.json"), &facts))
	r.copyDataDir(v1Dir)
	r.restartWithoutError()

	r.hasEvents(facts.Events)
	r.equal("spending before and after the snapshot", []float64{r.spent("before", "core"), r.spent("after", "core")}, []int{3, 2})

	// The reservation was open at the kill and has run out since. Only a daemon that recovered it can say so.
	// One whose clock is behind the directory's drops all that it knew of the pools instead.
	if time.Now().After(facts.Made) {
		if seq := r.Event("usage_observed", "intent_id", facts.Reservation, "outcome", "expired")["seq"].(float64); seq <= float64(facts.Seq) {
			t.Errorf("the reservation ended in event %v, before the kill", seq)
		}
		average := plan("planner", 0)
		average.ExpectedCost = nil
		r.Event("intent_decided", "intent_id", r.declare(average, "approve").IntentID, "expected_cost", 12)
	}

	// Adding nothing, the daemon can decrypt the registered token, and gives the other its old fingerprint.
	var identities []api.Identity
	r.must(r.Call(http.MethodGet, "/identities", nil, &identities))
	r.equal("identities", len(identities), 1)
	r.equal("name and problem", []string{identities[0].Name, identities[0].Problem}, []string{"bot", ""})
	for token, identity := range map[string]string{facts.RegisteredToken: "bot", facts.Seen: facts.SeenAs} {
		r.Event("intent_decided", "intent_id", r.passes(anyPath, bearing(token)).Header.Get("X-Ratelord-Intent"), "identity_id", identity)
	}
	r.keeps(filepath.Join(r.DataDir, "ca.pem"), r.file(v1Dir, "data", "ca.pem"))
}

func (r rig) file(path ...string) []byte {
	r.t.Helper()
	data, err := os.ReadFile(filepath.Join(path...))
	r.must(err)
	return data
}

// copyDataDir gives the daemon a fixture's data directory. Git does not keep the modes that make it private.
func (r rig) copyDataDir(fixture string) {
	r.t.Helper()
	r.must(os.CopyFS(r.DataDir, os.DirFS(filepath.Join(fixture, "data"))))
	r.must(filepath.WalkDir(r.DataDir, func(path string, entry os.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if entry.IsDir() {
			return os.Chmod(path, 0o700)
		}
		return os.Chmod(path, 0o600)
	}))
}

func (r rig) restartWithoutError() {
	r.t.Helper()
	r.Restart()
	if log := r.Log(); strings.Contains(log, "level=ERROR") {
		r.t.Fatalf("the start was not clean:\n%s", log)
	}
}

// hasEvents checks that the ledger begins with these lines of GET /events. A later release may add fields to them.
func (r rig) hasEvents(lines []string) {
	r.t.Helper()
	found := strings.Split(r.route("/events?limit=10000"), "\n")
	if len(found) < len(lines) {
		r.t.Fatalf("%d events are left of %d", len(found), len(lines))
	}
	for i, line := range lines {
		var was, is any
		r.must(json.Unmarshal([]byte(line), &was))
		r.must(json.Unmarshal([]byte(found[i]), &is))
		if !includes(is, was) {
			r.t.Fatalf("an event was\n%s\nand is now\n%s", line, found[i])
		}
	}
}

// includes reports whether two JSON values are equal, but for fields that only the first has.
func includes(whole, part any) bool {
	switch part := part.(type) {
	case map[string]any:
		fields, isObject := whole.(map[string]any)
		for name, value := range part {
			if !includes(fields[name], value) {
				return false
			}
		}
		return isObject
	case []any:
		items, isList := whole.([]any)
		return isList && slices.EqualFunc(items, part, includes)
	default:
		return whole == part
	}
}
