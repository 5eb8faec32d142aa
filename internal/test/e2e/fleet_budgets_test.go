//go:build unix

package e2e

import (
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/provider/github/standin"
	models "github.com/ratelord/ratelord/internal/provider/llm/standin"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/schema/gossip"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

// A redisLink is one node's way to Redis, which a test can cut.
type redisLink struct {
	addr string
	cut  atomic.Bool
}

func startRedisLink(t *testing.T, to string) *redisLink {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { l.Close() })
	link := &redisLink{addr: l.Addr().String()}
	go func() {
		for {
			node, err := l.Accept()
			if err != nil {
				return
			}
			go link.relay(node, to)
		}
	}()
	return link
}

func (l *redisLink) relay(node net.Conn, to string) {
	defer node.Close()
	redis, err := net.Dial("tcp", to)
	if err != nil {
		return
	}
	defer redis.Close()
	go func() { _, _ = io.Copy(node, redis) }()
	for buffer := make([]byte, 32<<10); ; {
		n, err := node.Read(buffer)
		if err != nil || l.cut.Load() {
			return
		}
		_, _ = redis.Write(buffer[:n])
	}
}

func connected(s api.Status) bool { return s.Fleet.Connected }

func TestACapHoldsWhileOnlySomeNodesHaveRejoined(t *testing.T) {
	testenv.Slow(t)
	t.Parallel()
	for name, c := range map[string]struct {
		budget  string
		emptied bool
	}{
		"a window's cap":   {"cap: 90", false},
		"an emptied Redis": {"cap: 90", true},
		"a period's cap":   {"cap: 90, per: 24h", false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := &fleet{t: t, redis: startRedis(t), github: testenv.StartGitHub(t, standin.Options{})}
			var links []*redisLink
			for i := range 3 {
				links = append(links, startRedisLink(t, f.redis.addr()))
				f.nodes = append(f.nodes, testenv.Start(t, testenv.Options{
					GitHub: f.github, Flags: []string{"--redis", "redis://" + links[i].addr},
					Policies: "budgets: [{agent: explorer, " + c.budget + "}]\n" + testenv.NoRules,
				}))
				f.get(f.nodes[i], "X-Ratelord-Agent: opener")
			}
			f.await("the whole fleet", f.nodes, func(s api.Status) bool { return len(s.Fleet.Nodes) == 3 })
			for _, link := range links {
				link.cut.Store(true)
			}
			f.await("the outage", f.nodes, func(s api.Status) bool { return !connected(s) })
			if c.emptied {
				f.redis.kill()
				f.redis.start()
			}
			links[0].cut.Store(false)
			f.await("one node to rejoin", f.nodes[:1], connected)
			f.wantServed("a cap of 90", f.drain(f.nodes, 100, f.as("X-Ratelord-Agent: explorer", briefly)), 85, 90)
		})
	}
}

func TestANodeStopsAndSpeaksPlainlyWhileRedisHangs(t *testing.T) {
	testenv.Slow(t)
	f := startFleet(t, 100, testenv.NoRules)
	if err := f.redis.process.Process.Signal(syscall.SIGSTOP); err != nil {
		t.Fatal(err)
	}
	f.await("the outage", f.nodes[:1], func(s api.Status) bool { return !connected(s) })
	said := f.nodes[0].Run("pause", "nobody").String()
	if strings.Contains(said, `\`) || !strings.Contains(said, `"nobody" matches no agent`) {
		t.Errorf("pause said %s", said)
	}
	// The client's own time-outs, which Close must not wait for, add up to ten seconds.
	began := time.Now()
	f.nodes[0].MustRun("stop")
	if took := time.Since(began); took > 8*time.Second {
		t.Errorf("stop took %v", took)
	}
}

func TestABudgetSpansOwnersAndProviders(t *testing.T) {
	r := startModels(t, models.Options{}, `budgets:
  - {agent: coder, pool: "*/requests", cap: 25, per: 24h, across: owners}
`+testenv.NoRules)
	f := &fleet{t: t, github: r.GitHub}
	var calls atomic.Int64
	call := func(*testenv.Daemon) testenv.Reply {
		url := []string{messagesURL, chatURL}[calls.Add(1)%2]
		return r.call(url, prompt("m", 20), "X-Ratelord-Agent: coder", briefly)
	}
	node := []*testenv.Daemon{r.Daemon}
	f.wantServed("before a crash", f.drain(node, 2, call), 12, 12)
	r.Kill()
	r.Restart()
	f.wantServed("after it", f.drain(node, 10, call), 13, 13)
}

func TestABudgetSpansOwnersThatDifferentNodesServe(t *testing.T) {
	f := startFleet(t, 500, "budgets: [{agent: coder, cap: 10, per: 24h, across: owners}]\n"+testenv.NoRules)
	as := func(owner string) []string {
		return []string{"X-Ratelord-Agent: coder", "Authorization: Bearer " + standin.Token(owner, 1), briefly}
	}
	for range 10 {
		if r := f.get(f.nodes[0], as("grace")...); r.Status != http.StatusOK {
			t.Fatal(r)
		}
	}
	served := 0
	testenv.Eventually(t, "the other node to refuse", func() bool {
		time.Sleep(gossip.LeaseLife / 5) // so that calls made before it has heard cannot use up the cap themselves
		r := f.get(f.nodes[1], as("linus")...)
		if r.Status == http.StatusOK {
			served++
		}
		return r.Header.Get("X-Ratelord-Reason") == event.BudgetExhausted
	})
	f.wantServed("past the cap", served, 0, 3)
}
