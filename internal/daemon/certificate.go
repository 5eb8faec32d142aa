package daemon

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/util/text"
)

const (
	certificateCheck = 500 * time.Millisecond
	// A certificate is warned of in the last of so many parts of its life, by when any renewal is overdue.
	certificateLifeParts = 10
)

// A certificate is that of the daemon's own ports, as its files last had it. A nil one stands for plain HTTP.
type certificate struct {
	certFile, keyFile string
	log               *slog.Logger
	current           atomic.Pointer[tls.Certificate]

	// loading is held while the files are read. seen is what they had.
	loading sync.Mutex
	seen    []byte
	failure atomic.Pointer[error]
}

func openCertificate(certFile, keyFile string, log *slog.Logger) (*certificate, error) {
	if certFile == "" && keyFile == "" {
		return nil, nil
	}
	if certFile == "" || keyFile == "" {
		return nil, errors.New("--tls-cert and --tls-key go together; name the same file twice if it holds both")
	}
	c := &certificate{certFile: certFile, keyFile: keyFile, log: log}
	return c, c.load()
}

// load keeps the old pair if the new one is unusable, as it is while only one of the files has been replaced.
func (c *certificate) load() error {
	c.loading.Lock()
	defer c.loading.Unlock()
	certPEM, err := os.ReadFile(c.certFile)
	if err != nil {
		return fmt.Errorf("--tls-cert: %w", err)
	}
	keyPEM, err := os.ReadFile(c.keyFile)
	if err != nil {
		return fmt.Errorf("--tls-key: %w", err)
	}
	both := slices.Concat(certPEM, keyPEM)
	if c.current.Load() != nil && bytes.Equal(both, c.seen) {
		return nil
	}
	pair, err := tls.X509KeyPair(text.PlainLines(certPEM), text.PlainLines(keyPEM))
	if err != nil {
		return fmt.Errorf("--tls-cert %s and --tls-key %s must be a certificate and its unencrypted key, in PEM: %w",
			c.certFile, c.keyFile, err)
	}
	c.seen = both
	if c.current.Swap(&pair) != nil {
		c.log.Info("took up the renewed certificate", "expires", pair.Leaf.NotAfter)
	}
	return nil
}

func (c *certificate) refresh() {
	if c == nil {
		return
	}
	if err := c.load(); err == nil {
		c.failure.Store(nil)
	} else if c.failure.Swap(&err) == nil {
		c.log.Warn("the old certificate stays in use", "error", err)
	}
}

// watch reads the files again and again until ctx ends. Their times would not show every way of replacing them.
func (c *certificate) watch(ctx context.Context) {
	for c != nil && sleep(ctx, certificateCheck) {
		c.refresh()
	}
}

// sleep reports false if ctx ended first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

func (c *certificate) config() *tls.Config {
	if c == nil {
		return nil
	}
	return &tls.Config{
		NextProtos:     []string{"http/1.1"},
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return c.current.Load(), nil },
	}
}

func (c *certificate) listener(l net.Listener) net.Listener {
	if c == nil {
		return l
	}
	return tls.NewListener(l, c.config())
}

func (c *certificate) describe(s *api.Status) {
	if c == nil {
		return
	}
	leaf := c.current.Load().Leaf
	s.TLS = &api.Certificate{Fingerprint: api.Fingerprint(leaf.Raw), Expires: leaf.NotAfter}
	if failure := c.failure.Load(); failure != nil {
		s.Raise(api.Warning, "the old certificate stays in use: "+(*failure).Error())
	}
	if leaf.NotAfter.Sub(s.Time) < leaf.NotAfter.Sub(leaf.NotBefore)/certificateLifeParts {
		s.Raise(api.Warning, fmt.Sprintf("%s is valid only until %s; renew it",
			c.certFile, leaf.NotAfter.Format(time.RFC3339)))
	}
}
