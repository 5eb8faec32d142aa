package identity

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

func TestAddListRemove(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		added := r.add(api.IdentityRequest{Name: "ci", Type: "PAT", Scope: "org:Acme", Token: ada + "\r\n"})
		want := api.Identity{Name: "ci", Type: "github_pat", Scope: "org:acme", Host: publicHost, Owner: "user:ada",
			Storage: "encrypted", Added: time.Now().UTC()}
		equal(t, "added", fmt.Sprint(added), fmt.Sprint(want))
		intents, types := r.recorded(event.IdentityRegistered | event.LimitsPolled | event.ProviderStateInitialized)
		same(t, "events", types, event.IdentityRegistered, event.LimitsPolled, event.ProviderStateInitialized)
		for _, in := range intents {
			equal(t, "subject", in.Identity+" "+in.Owner, "ci user:ada")
		}

		r.restart()
		stored, err := Stored(r.dir)
		must(t, err)
		equal(t, "lists", fmt.Sprint(r.List(), stored), fmt.Sprintf("[%v] [%[1]v]", want))
		equal(t, "in traffic", r.resolve(ada).Identity, "ci")
		equal(t, "on another server", r.Resolve(t.Context(), enterprise, bearer(ada), core).Identity == "ci", false)
		r.resolve(bob)
		r.stop()
		must(t, filepath.WalkDir(r.dir, func(path string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() {
				return err
			}
			data, _ := os.ReadFile(path)
			equal(t, path+" holds a token", bytes.Contains(data, []byte(ada[4:])) || bytes.Contains(data, []byte(bob[4:])), false)
			if info, _ := entry.Info(); filepath.Dir(path) == r.dir && runtime.GOOS != "windows" {
				equal(t, path+" mode", info.Mode().Perm(), 0o600)
			}
			return nil
		}))
		r.start()

		must(t, r.Remove("ci"))
		refused(t, r.Remove("ci"), 404, `"ci"`)
		refused(t, r.Remove(ada), 404, "redacted")
		_, found := r.Find(t.Context(), "ci", core)
		equal(t, "found after removal", found, false)
		c := r.resolve(ada)
		equal(t, "in traffic after removal", c.Identity[:4]+c.Owner, "pat:user:ada")
		equal(t, "the name, reused", r.add(api.IdentityRequest{Name: "ci", Token: bob}).Owner, "user:bob")
		r.restart()
		equal(t, "owner under the reused name", r.resolve(bob).Owner, "user:bob")
	})
}

func TestANameMayHaveAKindAndNoSignerCanClaimIt(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		r.add(api.IdentityRequest{Name: "pat:rmax", Token: ada})
		r.add(api.IdentityRequest{Name: "app:bot", Token: bob})
		equal(t, "identity", r.resolve(ada).Identity, "pat:rmax")
		forged := r.resolve(jwtOf(`{"iss":"bot"}`))
		equal(t, "a signer took the name", forged.Identity == "app:bot", false)
		found, _ := r.Find(t.Context(), "app:bot", core)
		equal(t, "owner under the name", found.Owner, "user:bob")
	})
}

func TestDefaultNames(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		equal(t, "first", r.add(api.IdentityRequest{Token: ada}).Name, "ada")
		equal(t, "second", r.add(api.IdentityRequest{Token: standin.Token("ada", 2)}).Name, "ada-2")
		equal(t, "reserved", r.add(api.IdentityRequest{Token: standin.Token(Unverified, 1)}).Name, "pat")
		equal(t, "App", r.add(appRequest("")).Name, "installation-7")
	})
}

func TestAddRefuses(t *testing.T) {
	t.Setenv("ADA_TOKEN", ada)
	inRig(t, func(t *testing.T, r *rig) {
		r.add(api.IdentityRequest{Name: "ci", Token: ada})
		type request = api.IdentityRequest
		for _, c := range []struct {
			code  int
			words string
			request
		}{
			{400, "Bad credentials", request{Token: bad}},
			{409, "name ci is taken", request{Name: "ci", Token: bob}},
			{409, "already registered, as ci", request{Name: "again", Token: ada}},
			{409, "already registered, as ci", request{TokenEnv: "ADA_TOKEN"}},
			{400, "exactly one", request{}},
			{400, "exactly one", request{Token: bob, TokenEnv: "ADA_TOKEN"}},
			{400, "NO_SUCH_TOKEN is not set in the daemon's", request{TokenEnv: "NO_SUCH_TOKEN"}},
			{400, "not its value", request{TokenEnv: bob}},
			{400, "not a token", request{Token: "Bearer " + bob}},
			{400, "not a token", request{Token: bob + "\n" + bob}},
			{400, "JWT", request{Token: jwtOf(`{"iss":1}`)}},
			{400, "the name", request{Name: bob, Token: bob}},
			{400, "the name", request{Name: "pat:3fa1c09b2e77", Token: bob}},
			{400, "the name", request{Name: "pat:" + bob[:40], Token: bob}},
			{400, "the name", request{Name: "pat:", Token: bob}},
			{400, "the name", request{Name: "a:b:c", Token: bob}},
			{400, "the name", request{Name: "..", Token: bob}},
			{400, "the name", request{Name: "anonymous", Token: bob}},
			{400, "the type", request{Type: "gitlab", Token: bob}},
			{400, "the scope", request{Scope: "repo:acme", Token: bob}},
			{400, "not governed", request{Host: "other.example.com", Token: bob}},
			{400, "the agent", request{Agents: []string{" "}, Token: bob}},
			{400, "needs the type github_app", request{Type: "pat", Token: bob, AppID: "1"}},
			{400, "mints its own", request{Type: "app", Token: bob}},
			{400, "app_id", request{Type: "GitHub-App"}},
			{400, "installation_id", request{AppID: "1", InstallationID: "../1"}},
			{400, "PEM", request{AppID: "1", InstallationID: "1", PrivateKey: bob}},
		} {
			_, err := r.Add(t.Context(), c.request)
			refused(t, err, c.code, c.words)
		}
		equal(t, "calls, all but one for the first identity", r.calls("/"), 3)

		r.answer(rateLimitPath, 500, `{"message":"cannot read `+bob+`"}`)
		_, err := r.Add(t.Context(), request{Token: bob})
		refused(t, err, 502, "answered 500")
		r.before(func(*http.Request) error { return errors.New("no route for " + bob) })
		_, err = r.Add(t.Context(), request{Token: bob})
		refused(t, err, 502, "cannot reach api.github.com")
		stored, _ := Stored(r.dir)
		equal(t, "stored", len(stored), 1)
	})
}

func TestConcurrentAddsOfOneToken(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		r.before(slowly)
		var adders sync.WaitGroup
		for i := range 5 {
			adders.Go(func() {
				if _, err := r.Add(t.Context(), api.IdentityRequest{Name: fmt.Sprint("n", i), Token: ada}); err != nil {
					refused(t, err, 409, "already registered")
				}
			})
		}
		adders.Wait()
		equal(t, "registered", len(r.List()), 1)
	})
}

func TestTokenFromTheEnvironment(t *testing.T) {
	t.Setenv("CI_TOKEN", ada)
	inRig(t, func(t *testing.T, r *rig) {
		equal(t, "storage", r.add(api.IdentityRequest{Name: "ci", TokenEnv: "CI_TOKEN"}).Storage, "env:CI_TOKEN")
		_, err := os.Stat(filepath.Join(r.dir, storeKeyFile))
		equal(t, "nothing sealed", errors.Is(err, fs.ErrNotExist), true)

		os.Setenv("CI_TOKEN", bob)
		r.restart()
		c := r.resolve(bob)
		equal(t, "another user's token", c.Identity+" "+c.Owner, "ci user:bob")

		os.Unsetenv("CI_TOKEN")
		r.restart()
		calls := r.calls("/")
		r.Find(t.Context(), "ci", "never_listed")
		equal(t, "calls without a token", r.calls("/"), calls)
		_, err = r.Authorization(t.Context(), "ci")
		equal(t, "problem", fmt.Sprint(err), "identity ci: "+r.List()[0].Problem)
		equal(t, "names the variable", strings.HasPrefix(r.List()[0].Problem, "CI_TOKEN is not set"), true)
		must(t, r.Remove("ci"))
	})
}

func TestHostNoLongerGovernedIsNotCalled(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		r.add(api.IdentityRequest{Name: "ci", Token: ada, Host: "https://GHE.example.com/"})
		r.Close()
		o := r.options()
		o.Hosts = []string{publicHost}
		var err error
		r.Directory, err = Open(o)
		must(t, err)
		c, _ := r.Find(t.Context(), "ci", "never_listed")
		r.Rejected(c.Identity)
		r.Find(t.Context(), "ci", core)
		equal(t, "calls", r.calls("/"), 2)
		equal(t, "says so", strings.Contains(r.List()[0].Problem, "--host "+enterprise), true)
	})
}

func TestUnusableFilesAreReportedAndKept(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		r.add(api.IdentityRequest{Name: "ci", Token: ada, Agents: []string{"ci-*"}})
		replace := func(old, with string) func([]byte) []byte {
			return func(b []byte) []byte { return bytes.Replace(b, []byte(old), []byte(with), 1) }
		}
		for _, c := range []struct {
			file, words string
			spoil       func([]byte) []byte
		}{
			{storeFile, "damaged", func(b []byte) []byte { return b[:len(b)/2] }},
			{storeFile, "damaged", func([]byte) []byte { return nil }},
			{storeFile, "no format version", func([]byte) []byte { return []byte("{}") }},
			{storeFile, "entry 1", func([]byte) []byte { return []byte(`{"version":1,"identities":[null]}`) }},
			{storeFile, "newer ratelord", replace(`"version": 1`, `"version": 2, "more": 1`)},
			{storeFile, `"agent"`, replace(`"agents"`, `"agent"`)},
			{storeFile, "was changed", replace(publicHost, enterprise)},
			{storeKeyFile, "is not its key", func([]byte) []byte { return make([]byte, keySize) }},
			{storeKeyFile, "damaged", func(b []byte) []byte { return b[:5] }},
			{fingerprintKeyFile, "damaged", func(b []byte) []byte { return b[:5] }},
		} {
			path := filepath.Join(r.dir, c.file)
			good, err := os.ReadFile(path)
			must(t, err)
			must(t, os.WriteFile(path, c.spoil(good), 0o600))
			if _, err := Open(r.options()); err == nil || !strings.Contains(err.Error(), c.words) || !strings.Contains(err.Error(), path) {
				t.Errorf("%s: got %v, want %q", c.file, err, c.words)
			}
			if c.words == "newer ratelord" {
				refused(t, r.Remove("ci"), 500, c.words)
			}
			after, _ := os.ReadFile(path)
			equal(t, c.words+": untouched", bytes.Equal(after, c.spoil(good)), true)
			must(t, os.WriteFile(path, good, 0o600))
		}
	})
}

// The file in testdata was written by format version 1, under a key of zeros.
func TestReadsFormatVersion1(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		data, err := os.ReadFile("testdata/identities-v1.json")
		must(t, err)
		must(t, os.WriteFile(filepath.Join(r.dir, storeFile), data, 0o600))
		must(t, os.WriteFile(filepath.Join(r.dir, storeKeyFile), make([]byte, keySize), 0o600))
		r.restart()
		c := r.resolve(ada)
		equal(t, "caller", c.Identity+" "+c.Owner, "ci user:ada")
		equal(t, "permits another agent", r.Permits("ci", "dev"), false)
	})
}
