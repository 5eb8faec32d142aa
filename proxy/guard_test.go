package proxy

import (
	"encoding/base64"
	"errors"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"testing"

	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/upstream"
	"github.com/ratelord/ratelord/proxy/internal/problem"
)

var goodLogin = "Proxy-Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte("ci:s3cret"))

func withPasswords(o *Options) {
	o.Passwords = must(ParsePasswords("passwords", []byte("\ufeff# agents\r\nci:s3cret:NORMAL\r\n\r\nrelease:other\n")))
}

func connectTo(address string) func(*upstream.Options) {
	return func(o *upstream.Options) { o.ConnectTo = address }
}

// greeter speaks first, then echoes all that it was sent once the client has finished.
func greeter(t *testing.T) string {
	l := must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { l.Close() })
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			go func() {
				defer conn.Close()
				_, _ = io.WriteString(conn, "hello\n")
				all, _ := io.ReadAll(conn)
				_, _ = conn.Write(all)
			}()
		}
	}()
	return l.Addr().String()
}

// exposed starts a proxy that dials what it is asked to. It governs a loopback name, and is asked only for this
// test's own listeners.
func exposed(t *testing.T, hosts, networks []string) (g *rig, server string) {
	return start(t, setup{upstream: connectTo(""), proxy: func(o *Options) {
		withPasswords(o)
		o.Hosts, o.Exposed, o.AllowHosts, o.AllowNetworks = []string{"api.localhost"}, true, hosts, networks
	}}), greeter(t)
}

func TestExposedProxyKeepsOffLoopback(t *testing.T) {
	for _, hosts := range [][]string{nil, {"*:*"}} {
		g, server := exposed(t, hosts, nil)
		for _, address := range []string{server, strings.Replace(server, "127.0.0.1", "localhost", 1), strings.Replace(server, "127.0.0.1", "[::ffff:127.0.0.1]", 1)} {
			_, r := g.connect(address, goodLogin)
			wantStatus(t, r, http.StatusForbidden, "allowed")
			wantStatus(t, g.dial().ask("GET http://"+address+"/", address, goodLogin), http.StatusForbidden, "allowed")
		}
	}
}

func TestAllowedTunnelCarriesBothDirections(t *testing.T) {
	g, server := exposed(t, []string{"127.0.0.1:*"}, []string{"127.0.0.1/32"})
	w, r := g.connect(server, goodLogin)
	wantStatus(t, r, http.StatusOK)
	want(t, "the server's opening", must(w.in.ReadString('\n')), "hello\n")
	must(io.Copy(w, noise(1<<20)))
	want(t, "half-close", closeWrite(w.Conn), nil)
	want(t, "the echo", digestOf(w.in), digestOf(noise(1<<20)))
	g.await("the tunnel to be forgotten", func() bool { return g.proxy.Stats().Tunnels == 0 })

	_, r = g.connect(g.addr, goodLogin)
	wantStatus(t, r, http.StatusLoopDetected, "ratelord itself")
	wantStatus(t, g.dial().ask("GET http://"+g.addr+"/", g.addr, goodLogin), http.StatusLoopDetected)
}

func TestConnectToIsExemptButTheNameIsNot(t *testing.T) {
	g := start(t, setup{proxy: func(o *Options) { withPasswords(o); o.Exposed = true }})
	for address, status := range map[string]int{"github.com:443": 200, "raw.githubusercontent.com:443": 200, "github.com:22": 403, "notgithub.example:443": 403} {
		_, r := g.connect(address, goodLogin)
		want(t, address, r.status, status)
	}
	wantStatus(t, g.via(g.clientFor("ci:s3cret", false), "https://api.github.com:8443/repos/o/r"), http.StatusForbidden, "allowed")
}

func TestWhichAddressesArePublic(t *testing.T) {
	g := must(newGuard(nil, []string{"10.1.0.0/16"}))
	for _, text := range []string{"127.8.8.8", "::1", "0.0.0.0", "::", "0.1.2.3", "10.2.0.1", "172.16.0.1", "192.168.1.1", "169.254.1.1", "fe80::1%eth0", "fd00::1",
		"100.64.0.1", "224.0.0.1", "255.255.255.255", "::ffff:10.2.0.1", "64:ff9b::a02:1", "2002:a02:1::", "::10.2.0.1"} {
		want(t, text+" is refused", errors.Is(g.permitAddress(netip.MustParseAddr(text)), problem.ErrNotAllowed), true)
	}
	for _, text := range []string{"140.82.112.5", "2606:50c0::1", "64:ff9b::8c52:7005", "10.1.2.3", "::ffff:10.1.2.3"} {
		want(t, text, g.permitAddress(netip.MustParseAddr(text)), nil)
	}
}

func TestBadOptionsAreNamed(t *testing.T) {
	g := start(t, setup{})
	for words, change := range map[string]func(*Options){
		"passwords": func(o *Options) { o.Exposed = true },
		"scheme":    func(o *Options) { o.Hosts = []string{"https://api.github.com"} },
		"no host":   func(o *Options) { o.Hosts = nil },
		"CIDR":      func(o *Options) { o.AllowNetworks = []string{"10.0.0.1"} },
		"wildcard":  func(o *Options) { o.AllowHosts = []string{"https://example.com/"} },
		"required":  func(o *Options) { o.Governor = nil },
	} {
		o := g.options
		change(&o)
		if _, err := New(o); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("want %q in the error, got %v", words, err)
		}
	}
}

// everywhere claims to listen on all addresses.
type everywhere struct{ net.Listener }

func (everywhere) Addr() net.Addr { return &net.TCPAddr{IP: net.IPv4zero, Port: 7467} }

func TestServingBeyondLoopbackNeedsExposed(t *testing.T) {
	if err := start(t, setup{}).proxy.Serve(everywhere{must(net.Listen("tcp", "127.0.0.1:0"))}); err == nil {
		t.Error("an open proxy was served")
	}
}

func TestPasswordsGuardEveryWayIn(t *testing.T) {
	g := start(t, setup{proxy: withPasswords})
	for _, userinfo := range []string{"", "ci:wrong", "ci:other", "nobody:s3cret", "nobody:", ":s3cret"} {
		login := "Proxy-Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte(userinfo))
		_, governed := g.connect("api.github.com:443", login)
		_, tunnelled := g.connect("github.com:443", login)
		for _, r := range []reply{governed, tunnelled, g.dial().ask("GET http://api.github.com/", "x", login), g.dial().ask("GET /-/"+userinfo+"/user", g.addr)} {
			wantStatus(t, r, http.StatusProxyAuthRequired, "password")
			want(t, "challenge", strings.HasPrefix(r.header.Get("Proxy-Authenticate"), "Basic "), true)
		}
	}
	want(t, "requests", g.sent("/"), 0)
	want(t, "by any name", g.intent(g.dial().ask("GET /-/ci:s3cret/repos/o/r", "proxy.example")).Agent, "ci")
}

func TestPasswordFixesAgentAndUrgency(t *testing.T) {
	g := start(t, setup{proxy: withPasswords, rules: "agents: [{match: ci, urgency: high}]\n" + noRules})
	for _, r := range []reply{
		g.via(g.clientFor("ci~w~high:s3cret", false), apiURL+"/repos/o/r", "X-Ratelord-Agent: release"),
		g.via(g.clientFor("ci:s3cret", false), apiURL+"/repos/o/r", "X-Ratelord-Urgency: high"),
		g.via(g.clientFor("ci:s3cret", false), apiURL+"/repos/o/r"),
	} {
		want(t, "agent", g.intent(r).Agent, "ci")
		want(t, "urgency", g.intent(r).Urgency, event.Normal)
	}
	want(t, "uncapped", g.intent(g.via(g.clientFor("release~~high:other", false), apiURL+"/repos/o/r")).Urgency, event.High)
}

func TestBadPasswordFiles(t *testing.T) {
	for file, words := range map[string]string{
		"# nobody\n": "no passwords", "a:b\nhunter2\n": "f:2: write agent:password", "a:": "empty", ":hunter2": "name", "a~b:hunter2": "~",
		"a:x:hunter2": "third field", "a:hunter2\na:y": "earlier line", "a:hunter2:high:x": "colon", "a:hunter2\xe9": "UTF-8", "\xff\xfea\x00:\x00": "empty",
	} {
		if _, err := ParsePasswords("f", []byte(file)); err == nil || !strings.Contains(err.Error(), words) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: want %q and no password in the error, got %v", file, words, err)
		}
	}
}

func FuzzEndpoint(f *testing.F) {
	for _, seed := range []string{"API.github.com.:0443", "[::1]:80", "[::ffff:1.2.3.4]", "a:b:c", ":1", "a:", "ａ.com", "[fe80::1%eth0]:1"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, authority string) {
		if e, ok := parseEndpoint(authority); ok {
			if again, ok := parseEndpoint(e.address()); !ok || again != e {
				t.Fatalf("%q has two spellings, %v and %v", authority, e, again)
			}
		}
	})
}
