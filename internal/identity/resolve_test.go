package identity

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/provider/github"
	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

func TestOneCredentialHasOneIdentity(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		first := r.resolve(ada)
		if !regexp.MustCompile(`^pat:[0-9a-f]{12}$`).MatchString(first.Identity) || first.Owner != "user:ada" {
			t.Fatalf("got %+v", first)
		}
		basic := "Basic " + base64.StdEncoding.EncodeToString([]byte("x-access-token:"+ada))
		for _, header := range []string{"token " + ada, "bearer  " + ada, basic} {
			equal(t, header[:6], r.Resolve(t.Context(), publicHost, header, core), first)
		}
		equal(t, "on the upload host", r.Resolve(t.Context(), "uploads.github.com", bearer(ada), core), first)
		equal(t, "calls", r.calls("/"), 2)

		second := r.resolve(standin.Token("ada", 2))
		if second.Owner != first.Owner || second.Identity == first.Identity || second.Fingerprint == first.Fingerprint {
			t.Errorf("two tokens of one user: %+v and %+v", first, second)
		}
		equal(t, "anonymous", r.Resolve(t.Context(), publicHost, "", core), Caller{Identity: "anonymous", Owner: "anonymous"})

		elsewhere := r.Resolve(t.Context(), enterprise, bearer(ada), core)
		equal(t, "owner on another server", elsewhere.Owner, "user:ada@"+enterprise)
		equal(t, "calls under /api/v3", r.calls("/api/v3/"), 2)
		equal(t, "same identity there", elsewhere.Identity == first.Identity, false)

		before := r.calls("/")
		equal(t, "ungoverned host", r.Resolve(t.Context(), "other.example.com", bearer(ada), core).Owner, Unverified)
		equal(t, "huge header", r.resolve(ada+strings.Repeat("x", maxAuthorization)).Owner, Unverified)
		equal(t, "calls for those", r.calls("/"), before)

		r.restart()
		equal(t, "after a restart", r.resolve(ada), first)
		equal(t, "calls to /user", r.calls("/user"), 2)
	})
}

func TestFirstLookIsSharedAndRecorded(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		r.before(slowly)
		leaves, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		r.Resolve(leaves, publicHost, bearer(ada), core)
		var callers sync.WaitGroup
		for range 50 {
			callers.Go(func() { equal(t, "owner", r.resolve(ada).Owner, "user:ada") })
		}
		callers.Wait()

		var sent []string
		for _, req := range r.gh.Requests() {
			sent = append(sent, req.URI+" "+req.Header.Get("User-Agent"))
		}
		same(t, "calls", sent, "/rate_limit ratelord", "/user ratelord")
		intents, types := r.recorded(event.IntentDecided | event.UsageObserved | event.LimitsPolled | event.OwnerLearned | event.ProviderStateInitialized)
		same(t, "events", types, event.IntentDecided, event.IntentDecided, event.UsageObserved, event.UsageObserved,
			event.LimitsPolled, event.OwnerLearned, event.ProviderStateInitialized)
		for i, in := range intents {
			if i < 4 && (in.Agent != event.DaemonAgent || !in.Own) || i >= 2 && in.Owner != "user:ada" {
				t.Errorf("%v: %+v", types[i], in)
			}
		}
	})
}

func TestLookLeavesThePoolExact(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		r.gh.Spend("ada", core, 4995)
		served := 0
		for i := range 10 {
			if r.request(standin.Token("ada", i%2)).Sends() {
				served++
			}
		}
		equal(t, "served, of 5 less 2 lookups", served, 3)
		equal(t, "GitHub's refusals", r.gh.Refusals(), 0)
	})
}

func TestHungLookDelaysCallersOnce(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		r.before(func(req *http.Request) error { <-req.Context().Done(); return req.Context().Err() })
		start := time.Now()
		for range 3 {
			c := r.resolve(ada)
			equal(t, "owner", c.Owner, c.Identity)
		}
		equal(t, "wait", time.Since(start), taskWait)
	})
}

func TestOwnerThatCannotBeLearnt(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		for i, c := range []struct {
			status  int
			body    string
			retried bool
		}{
			{500, "", true},
			{403, `{"message":"You have exceeded a secondary rate limit."}`, true},
			{403, `{"message":"Resource not accessible"}`, false},
			{302, "", false},
			{200, `{}`, false},
			{200, `{"login":"a@b\u001b"}`, false},
			{200, `{"login":"ada","bio":"` + strings.Repeat("x", maxBody) + `"}`, false},
		} {
			name, token := fmt.Sprintf("%d %.40s", c.status, c.body), standin.Token("ada", i)
			r.answer("/user", c.status, c.body)
			first := r.resolve(token)
			equal(t, name, first.Owner, first.Identity)
			r.gh.Handle(nil)
			equal(t, name+", at once", r.resolve(token), first)
			r.pass(61 * time.Second)
			equal(t, name+", learnt later", r.resolve(token).Owner == "user:ada", c.retried)
		}
		equal(t, "redirects followed", r.calls("/elsewhere"), 0)
	})
}

func TestFailingLooksBackOff(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		start := time.Now()
		var tries []int
		r.before(func(*http.Request) error {
			tries = append(tries, int(time.Since(start).Seconds()))
			return errors.New("no route")
		})
		for range 80 {
			r.resolve(ada)
			r.pass(time.Second)
		}
		same(t, "seconds at which it asked", tries, 0, 5, 15, 35, 75)
	})
}

func TestEmptyPoolIsNotAsked(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		r.gh.Set(func(o *standin.Options) { o.Quotas = map[string]standin.Quota{core: {Limit: 100, Window: time.Minute}} })
		r.resolve(bob)
		r.gh.Spend("eve", core, 100)
		eve := r.resolve(standin.Token("eve", 1))
		equal(t, "beside a user whose window opened in the same second", eve.Owner, eve.Identity)
		equal(t, "sent to the empty pool", r.request(standin.Token("eve", 1)).Sends(), false)

		r.gh.Spend("ada", core, 99)
		r.resolve(ada)
		equal(t, "guessed from an equal empty pool", r.resolve(standin.Token("ada", 2)).Owner, "user:ada")
		equal(t, "a wrong guess", r.resolve(standin.Token("eve", 2)).Owner, "user:ada")
		equal(t, "calls to /user", r.calls("/user"), 2)

		r.pass(61 * time.Second)
		equal(t, "after the reset", r.resolve(standin.Token("eve", 1)).Owner, "user:eve")
		equal(t, "the guess after the reset", r.resolve(standin.Token("eve", 2)).Owner, "user:eve")
		equal(t, "GitHub's refusals", r.gh.Refusals(), 0)
	})
}

func TestRejectedTokens(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		for range 5 {
			c := r.resolve(bad)
			equal(t, "owner", c.Owner, Unverified)
			r.Rejected(c.Identity)
			r.pass(time.Minute)
		}
		equal(t, "calls for a bad token", r.calls("/"), 1)
		observed, _ := r.recorded(event.LimitsObserved | event.LimitsPolled)
		equal(t, "limits taken from a 401", len(observed), 0)

		c := r.resolve(ada)
		for range 5 {
			r.Rejected(c.Identity)
			equal(t, "a good token after a 401", r.resolve(ada), c)
		}
		equal(t, "calls to check it", r.calls("/"), 1+2+1)

		r.pass(pollGap)
		r.gh.Revoke(ada)
		r.Rejected(c.Identity)
		equal(t, "a revoked token", r.resolve(ada).Owner, Unverified)

		r.answer(rateLimitPath, 401, "")
		early := r.resolve(bob)
		equal(t, "a token that GitHub does not know yet", early.Owner, Unverified)
		r.gh.Handle(nil)
		r.Accepted(early.Identity)
		r.pass(time.Minute)
		equal(t, "once it has worked", r.resolve(bob).Owner, "user:bob")
	})
}

func TestPolicyFileNamesOwners(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		r.reload(`{match: "*", owner: "team:ci"}`)
		equal(t, "owner", r.resolve(ada).Owner, "team:ci")
		equal(t, "on another server", r.Resolve(t.Context(), enterprise, bearer(ada), core).Owner, "team:ci@"+enterprise)
		equal(t, "anonymous", r.Resolve(t.Context(), publicHost, "", core).Owner, "anonymous")
		r.add(api.IdentityRequest{Name: "ci", Token: bob})
		equal(t, "calls to /user", r.calls("/user"), 0)
		r.reload("")
		r.pass(time.Second)
		equal(t, "after a reload", r.resolve(ada).Owner, "user:ada")
		equal(t, "registered, after a reload", r.resolve(bob).Owner, "user:bob")
	})
}

func TestInstallationTokens(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		stray := r.resolve(installationToken(0))
		equal(t, "minted elsewhere", stray.Owner, stray.Identity)
		for n, spelt := range []string{"7", "007"} {
			r.Minted(publicHost, spelt, installationToken(n+1))
			equal(t, "minted here", r.resolve(installationToken(n+1)).Owner, "installation:7")
		}
		r.restart()
		equal(t, "after a restart", r.resolve(installationToken(2)).Owner, "installation:7")
		equal(t, "calls to /user", r.calls("/user"), 0)
	})
}

func TestTheActionsJobsOfARepositoryAreOneOwner(t *testing.T) {
	const route = "/installation/repositories"
	for _, c := range []struct {
		requests, points, repositories int
		isJob                          bool
	}{{1000, 1000, 1, true}, {15000, 15000, 1, true}, {1000, 1000, 2, false}, {15000, 10000, 1, false}, {5000, 5000, 1, false}} {
		inRig(t, func(t *testing.T, r *rig) {
			r.gh.Set(func(o *standin.Options) {
				o.Quotas = map[string]standin.Quota{
					core: {Limit: c.requests, Window: time.Hour}, "graphql": {Limit: c.points, Window: time.Hour},
				}
			})
			r.answer(route, http.StatusOK, fmt.Sprintf(`{"total_count":%d,"repositories":[{"full_name":"Acme/site"}]}`, c.repositories))
			for n := range 2 {
				job := r.resolve(installationToken(n))
				equal(t, fmt.Sprint(c, " is the repository's"), job.Owner == "actions:acme/site", c.isJob)
				equal(t, fmt.Sprint(c, " is its own"), job.Owner == job.Identity, !c.isJob)
			}
			if c.requests == 5000 {
				equal(t, "calls spent on an App's token", r.calls(route), 0)
			}
		})
	}
}

// installationToken is the nth of installation 7.
func installationToken(n int) string {
	return fmt.Sprintf("ghs_7X%dn%020d", time.Now().Truncate(time.Hour).Add(2*time.Hour).UnixMilli(), n)
}

func jwtOf(claims string) string {
	return "eyJhbGciOiJSUzI1NiJ9." + base64.RawURLEncoding.EncodeToString([]byte(claims)) + ".c2ln"
}

func TestAppJWTsShareAnIdentityAndNothingElse(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		a, b := r.resolve(jwtOf(`{"iss":12,"iat":1}`)), r.resolve(jwtOf(`{"iss":"12","iat":2}`))
		if a.Identity != "app:12" || a.Owner != "app:12" || b.Identity != a.Identity || a.Fingerprint == b.Fingerprint {
			t.Errorf("got %+v and %+v", a, b)
		}
		r.Rejected(a.Identity)
		equal(t, "after another's 401", r.resolve(jwtOf(`{"iss":12}`)).Owner, "app:12")
		for _, claims := range []string{`{}`, `nonsense`, `{"iss":"` + ada + `"}`, `{"iss":"a b"}`} {
			equal(t, claims, r.resolve(jwtOf(claims)).Owner, Unverified)
		}
		r.Find(t.Context(), "app:12", core)
		equal(t, "calls", r.calls("/"), 0)
	})
}

func FuzzSigner(f *testing.F) {
	for _, seed := range []string{jwtOf(`{"iss":1}`), jwtOf(`{"iss":"Iv1.abc"}`), jwtOf(`{"iss":["\u001b"]}`), "eyJ", "a.b.c.d"} {
		f.Add(seed)
	}
	plain := regexp.MustCompile(`^app:[\w.-]{1,20}$`)
	f.Fuzz(func(t *testing.T, token string) {
		if issuer := github.New(publicHost).Signer(token); issuer != "" && !plain.MatchString(issuer) {
			t.Errorf("accepted the issuer %q", issuer)
		}
	})
}

func TestFloodOfTokensIsBounded(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		known := r.resolve(ada)
		var inFlight, calls atomic.Int32
		r.before(func(*http.Request) error {
			calls.Add(1)
			if n := inFlight.Add(1); n > maxCalls {
				t.Errorf("%d calls in flight", n)
			}
			time.Sleep(10 * time.Millisecond)
			inFlight.Add(-1)
			return errors.New("no route")
		})
		var unverified atomic.Int32
		var callers sync.WaitGroup
		for i := range maxUnknown + 500 {
			callers.Go(func() {
				if r.resolve(standin.Token(standin.BadOwner, i)).Owner == Unverified {
					unverified.Add(1)
				}
			})
		}
		callers.Wait()
		equal(t, "calls", calls.Load(), maxUnknown-1)
		equal(t, "turned away", unverified.Load(), 501)
		equal(t, "held", len(slices.Collect(r.credentials())), maxUnknown)
		equal(t, "a made-up App", r.resolve(jwtOf(`{"iss":1}`)).Owner, Unverified)
		equal(t, "a known token", r.resolve(ada), known)

		r.wire.before.Store(nil)
		r.pass(time.Minute)
		equal(t, "a new token, a minute on", r.resolve(bob).Owner, "user:bob")

		r.reload(`{match: "pat:*", owner: everyone}`)
		for i := range maxCredentials {
			if r.resolve(standin.Token("ada", i)); i%maxUnknown == 0 {
				r.pass(time.Minute)
			}
			if r.count > maxCredentials {
				t.Fatalf("%d held", r.count)
			}
		}
		equal(t, "held at the end", r.count, maxCredentials)
	})
}

func TestThousandRealTokensAtOnce(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		r.before(func(*http.Request) error { time.Sleep(100 * time.Millisecond); return nil })
		var callers sync.WaitGroup
		for i := range 1000 {
			user := fmt.Sprint("u", i)
			callers.Go(func() { equal(t, "owner", r.resolve(standin.Token(user, 1)).Owner, "user:"+user) })
		}
		callers.Wait()
	})
}

func TestIdleTokensAreForgotten(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		r.add(api.IdentityRequest{Name: "kept", Token: standin.Token("eve", 1)})
		idle, busy := r.resolve(ada), r.resolve(bob)
		r.resolve(bad)
		for range maxIdleMinutes + 2 {
			r.pass(time.Minute)
			r.resolve(bob)
		}
		var ids []string
		for c := range r.credentials() {
			ids = append(ids, c.id)
		}
		same(t, "held", slices.Sorted(slices.Values(ids)), "kept", busy.Identity)
		equal(t, "the token is gone", r.bySecret(secretKey{r.servers.Load().main, ada}), nil)

		found, ok := r.Find(t.Context(), idle.Identity, core)
		equal(t, "still found by id", ok && found.Owner == "user:ada", true)
		_, ok = r.Find(t.Context(), "pat:000000000000", core)
		equal(t, "a made-up id", ok, false)
		equal(t, "on its return", r.resolve(ada), idle)
		equal(t, "calls to /user", r.calls("/user"), 3)
	})
}

func TestRekey(t *testing.T) {
	inRig(t, func(t *testing.T, r *rig) {
		r.add(api.IdentityRequest{Name: "ci", Token: bob})
		r.Minted(publicHost, "7", installationToken(1))
		before := r.resolve(ada)
		key := bytes.Repeat([]byte{7}, keySize)
		must(t, SaveKey(r.dir, key))
		r.Rekey(key)
		after := r.resolve(ada)
		if after.Identity == before.Identity || after.Owner != before.Owner {
			t.Errorf("%+v became %+v", before, after)
		}
		equal(t, "registered", r.resolve(bob).Identity, "ci")
		equal(t, "held", r.count, 3)
		r.restart()
		equal(t, "after a restart", r.resolve(ada), after)
		equal(t, "minted", r.resolve(installationToken(1)).Owner, "installation:7")
		equal(t, "registered, after a restart", r.resolve(bob).Identity, "ci")
		equal(t, "calls to /user", r.calls("/user"), 2)
	})
}

func BenchmarkResolveKnown(b *testing.B) {
	r := newRig(b)
	r.start()
	defer r.stop()
	header := bearer(ada)
	equal(b, "owner", r.resolve(ada).Owner, "user:ada")
	b.ReportAllocs()
	for b.Loop() {
		r.Permits(r.Resolve(b.Context(), publicHost, header, core).Identity, "agent")
	}
}
