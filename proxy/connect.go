package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/elazarl/goproxy"

	"github.com/ratelord/ratelord/certs"
	"github.com/ratelord/ratelord/proxy/internal/problem"
)

const (
	handshakeTimeout = 30 * time.Second
	tlsHandshakeByte = 0x16
	// In one piece, since some clients take the first chunk for all of it.
	established = "HTTP/1.1 200 Connection established\r\n\r\n"
)

// dispatchConnect always gives an action, since goproxy's default is to tunnel anywhere.
func (p *Proxy) dispatchConnect(authority string, ctx *goproxy.ProxyCtx) (*goproxy.ConnectAction, string) {
	take, refusal := p.admit(ctx.Req, authority)
	if refusal != nil {
		ctx.Resp = refusal.Response() //nolint:bodyclose // goproxy writes and closes it
		return &goproxy.ConnectAction{Action: goproxy.ConnectReject}, authority
	}
	hijack := func(_ *http.Request, client net.Conn, _ *goproxy.ProxyCtx) {
		_, _ = io.WriteString(client, established) // if the client has left, the next read says so
		take(client.(*clientConn))
	}
	return &goproxy.ConnectAction{Action: goproxy.ConnectHijack, Hijack: hijack}, authority
}

// A takeOver serves a client whose CONNECT has been answered.
type takeOver func(*clientConn)

func (p *Proxy) admit(r *http.Request, authority string) (takeOver, *problem.Problem) {
	who, refusal := p.logIn(r, proxyUserinfo(r))
	if refusal != nil {
		return nil, refusal
	}
	to, ok := parseEndpoint(authority)
	if !ok || to.port == "" {
		return nil, badHost
	}
	governed := p.hosts().trustedBy(who)
	// Enterprise Server takes git over SSH under the name of its API.
	if t := governed.find(to); t != nil && (t.listed || to.port != sshPort) {
		return func(client *clientConn) { p.intercept(client, &ingress{target: t, who: who}) }, nil
	}
	return p.openTunnel(r, to, who, governed)
}

// openTunnel dials before the CONNECT is answered, so that a failure has a status.
func (p *Proxy) openTunnel(r *http.Request, to endpoint, who caller, governed hosts) (takeOver, *problem.Problem) {
	if err := p.guard.permitName(to); err != nil {
		return nil, p.unreachable(r, who, to, err)
	}
	t := p.tunnels.add()
	if t == nil {
		return nil, tooManyTunnels
	}
	server, err := p.relay.Upstream.Dial(r.Context(), to.address(), p.guard.permitAddress)
	if err != nil {
		p.tunnels.remove(t)
		return nil, p.unreachable(r, who, to, err)
	}
	p.log.Debug("tunnelling", "to", to.address(), "agent", who.Agent())
	return func(client *clientConn) {
		diverted := t.run(client, server, governed)
		p.tunnels.remove(t)
		if diverted != nil {
			p.intercept(client, &ingress{target: diverted, who: who})
		}
	}, nil
}

// A handshake is one with a client, in its context under handshakeKey.
type handshake struct {
	via *ingress
	// certified says that the client was shown a certificate.
	certified bool
}

type handshakeKey struct{}

func interceptionConfig() *tls.Config {
	return &tls.Config{
		NextProtos: []string{"h2", "http/1.1"},
		// Small first records would each cost a write.
		DynamicRecordSizingDisabled: true,
		GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			shake := hello.Context().Value(handshakeKey{}).(*handshake)
			leaf, err := shake.via.target.signer.Leaf(shake.via.target.name)
			shake.certified = err == nil
			return leaf, err
		},
	}
}

// intercept hands a tunnel to an HTTP server, after the TLS handshake if the client begins one.
func (p *Proxy) intercept(client *clientConn, via *ingress) {
	stop := context.AfterFunc(p.life, func() { client.Close() })
	defer stop()
	tunnel := client.intercepted(via)
	_ = tunnel.SetDeadline(time.Now().Add(handshakeTimeout)) // fails only once closed, as the read then does
	start := make([]byte, 1)
	p.files.ConnState(tunnel, http.StateNew)
	_, err := io.ReadFull(tunnel, start)
	p.files.ConnState(tunnel, http.StateActive)
	tunnel.ahead.Unread(start)
	var secure *tls.Conn
	if err == nil && start[0] == tlsHandshakeByte {
		shake := &handshake{via: via}
		secure = tls.Server(tunnel, p.tlsConfig)
		err = secure.HandshakeContext(context.WithValue(context.Background(), handshakeKey{}, shake))
		if err != nil {
			p.logHandshake(shake, client.RemoteAddr(), err)
		}
	}
	switch {
	case err != nil || tunnel.SetDeadline(time.Time{}) != nil:
		client.Close()
	case secure == nil:
		p.intercepted.give(tunnel)
	case secure.ConnectionState().NegotiatedProtocol == "h2":
		p.http2Conns.give(&http2Conn{Conn: secure})
	default:
		go p.ordinary.Serve(connContext(p.life, secure), secure) // this goroutine's stack has grown for the handshake
	}
}

// logHandshake blames trust for whatever follows the certificate, since many clients hang up without an alert.
func (p *Proxy) logHandshake(h *handshake, client net.Addr, err error) {
	if errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, net.ErrClosed) {
		return
	}
	p.distrustLog.Do(func() {
		log := p.log.With("host", h.via.target.name, "client", client.String(), "agent", h.via.who.Agent(),
			"error", err)
		if h.certified {
			log.Warn("a client broke off the TLS handshake: it probably does not trust ratelord's CA",
				"fix", certs.TrustAdvice(p.dataDir))
		} else {
			log.Warn("a TLS handshake with a client failed before the certificate was sent")
		}
	})
}

func (p *Proxy) serveIntercepted(w http.ResponseWriter, r *http.Request, via *ingress) {
	if r.Host != via.target.authority && r.Host != "" {
		if asked, ok := parseEndpoint(r.Host); !ok || asked.name != via.target.name {
			problem.New(http.StatusMisdirectedRequest, "this connection leads to %s, but the request's Host names "+
				"another; open a connection for each host.", via.target.name).Write(w)
			return
		}
	}
	p.govern(w, r, via)
}
