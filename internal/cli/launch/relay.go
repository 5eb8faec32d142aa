package launch

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ratelord/ratelord/internal/daemon/adminclient"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/util/text"
)

const (
	anyLoopbackPort = "127.0.0.1:0"
	// relayPatience is how long a connection waits for a proxy that is down, as during a reboot.
	relayPatience = 30 * time.Second
)

// A Relay gives a loopback address that leads to a proxy over TLS. Many clients cannot speak TLS to a proxy, or cannot
// be told whom to trust there. dir is for any files that it keeps.
type Relay func(ctx context.Context, w Way, proxy, dir string) (address string, err error)

// OwnRelay is a Relay that lasts until ctx ends.
func OwnRelay(ctx context.Context, w Way, proxy, _ string) (string, error) {
	l, err := net.Listen("tcp", anyLoopbackPort)
	if err != nil {
		return "", err
	}
	go newRelay(w.Daemon, proxy, w.Notes).serve(ctx, l)
	return l.Addr().String(), nil
}

// A relay adds TLS and nothing else. The clients send their own login, so its port is of no use to other users.
type relay struct {
	daemon *adminclient.Client
	proxy  string
	notes  io.Writer
	dialer tls.Dialer

	warned sync.Once
	// pinned is the fingerprint of a local daemon's certificate.
	pinned atomic.Value
}

func newRelay(daemon *adminclient.Client, proxy string, notes io.Writer) *relay {
	r := &relay{daemon: daemon, proxy: proxy, notes: notes}
	r.dialer.Config = &tls.Config{RootCAs: daemon.Roots, ClientSessionCache: tls.NewLRUClientSessionCache(1)}
	if daemon.Server == nil {
		// Its certificate is for a public name, so the daemon is asked over its socket which one it has.
		r.dialer.Config = &tls.Config{InsecureSkipVerify: true, VerifyConnection: r.checkPin}
	}
	return r
}

func (r *relay) checkPin(state tls.ConnectionState) error {
	shown := api.Fingerprint(state.PeerCertificates[0].Raw)
	if r.pinned.Load() == shown {
		return nil
	}
	status, err := Status(context.Background(), r.daemon)
	if err != nil {
		return err
	}
	if status.TLS == nil || status.TLS.Fingerprint != shown {
		return errors.New("its certificate is not the daemon's")
	}
	r.pinned.Store(shown)
	return nil
}

func (r *relay) serve(ctx context.Context, l net.Listener) {
	context.AfterFunc(ctx, func() { l.Close() })
	for {
		client, err := l.Accept()
		if err == nil {
			go r.carry(ctx, client.(*net.TCPConn))
		} else if sleep(ctx, pollInterval) != nil { // or else it is out of descriptors for now
			return
		}
	}
}

func (r *relay) carry(ctx context.Context, client *net.TCPConn) {
	defer client.Close()
	server, err := r.dial(ctx)
	if err != nil {
		r.refuse(client, err)
		return
	}
	defer server.Close()
	var up sync.WaitGroup
	defer up.Wait()
	up.Go(func() {
		_, _ = io.Copy(server, client) // whatever ended it, the proxy hears that the client has done
		_ = server.CloseWrite()
		_ = server.NetConn().(*net.TCPConn).CloseWrite()
	})
	if _, err := io.Copy(client, server); err != nil {
		_ = client.SetLinger(0) // a reset, so that a part does not pass for the whole
		client.Close()
		return
	}
	_ = client.CloseWrite() // fails only if the client has left
}

func (r *relay) dial(ctx context.Context) (*tls.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, relayPatience)
	defer cancel()
	for {
		conn, err := r.dialer.DialContext(ctx, "tcp", r.proxy)
		if err == nil {
			return conn.(*tls.Conn), nil
		}
		_, network := errors.AsType[*net.OpError](err)
		if !network && !errors.Is(err, io.EOF) || sleep(ctx, retryInterval) != nil {
			return nil, err
		}
	}
}

// refuse answers as the proxy would. The reason is in the status line, which is all that some clients show.
func (r *relay) refuse(client *net.TCPConn, cause error) {
	reason := text.Printable(fmt.Sprintf("cannot reach the proxy at %s: %v", r.proxy, cause))
	r.warned.Do(func() { say(r.notes, "warning: %s", reason) })
	answer := http.Response{
		StatusCode: http.StatusBadGateway, Status: "ratelord: " + reason, ProtoMajor: 1, ProtoMinor: 1, Close: true,
		ContentLength: int64(len(reason)), Body: io.NopCloser(strings.NewReader(reason)),
	}
	// Closing on an unread request would reset the connection. If any of this fails, the client has left.
	_ = client.SetDeadline(time.Now().Add(time.Second))
	_ = answer.Write(client)
	_ = client.CloseWrite()
	_, _ = io.Copy(io.Discard, client)
}
