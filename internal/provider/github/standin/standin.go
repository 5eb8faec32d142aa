// Package standin is a stand-in for GitHub on loopback, for tests and the demo. It keeps GitHub's limits and
// refuses as GitHub does. It shares no code with package github, so that a mistake there is not mirrored here.
package standin

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"sync"
	"time"
)

// Options set how the stand-in behaves. The zero value is github.com without its secondary limits.
type Options struct {
	// Hosts are more names for the certificate, beside api.github.com, github.com and uploads.github.com.
	// Every host also serves the API under /api/v3 and /api/graphql, as Enterprise Server does.
	Hosts []string
	// Quotas replace or add to GitHub's figures, by resource. Anonymous callers keep theirs.
	Quotas    map[string]Quota
	Secondary Secondary
	// Price gives the points that a GraphQL request's body costs. Without it each costs 1.
	Price func(body string) int

	Latency time.Duration
	// Now is the clock, and Skew is added to it.
	Now  func() time.Time
	Skew time.Duration

	// NoLimits is Enterprise Server as it comes: no limit headers, no quota, and 404 for /rate_limit.
	NoLimits bool
	// SplitCounters gives REST writes a counter of their own under the same resource name.
	SplitCounters bool
	// LyingRateLimit makes /rate_limit report every pool as unused.
	LyingRateLimit bool

	// AppKey verifies Apps' JWTs. Without it any JWT will do.
	AppKey *rsa.PublicKey
	// TokenLifetime is that of installation tokens; an hour if 0.
	TokenLifetime time.Duration
}

// A Hook may answer in the stand-in's place, and reports whether it did. It sees every request that was not
// refused, /user and /rate_limit included. The request is already charged and logged, and w has its headers.
type Hook func(w http.ResponseWriter, r *http.Request) bool

// A Server is a running stand-in. Its methods are safe for concurrent use.
type Server struct {
	http    *http.Server
	addr    string
	certPEM []byte

	mu       sync.Mutex
	options  Options
	hook     Hook
	pages    map[string]Page
	counters map[counterKey]*counter
	paces    map[paceKey][]time.Time
	inFlight map[string]int
	revoked  map[string]bool
	minted   int
	record   record
}

// New returns a stand-in that is only an http.Handler. It has no address, and needs no Close.
func New(options Options) *Server {
	return &Server{
		options:  options,
		pages:    map[string]Page{},
		counters: map[counterKey]*counter{},
		paces:    map[paceKey][]time.Time{},
		inFlight: map[string]int{},
		revoked:  map[string]bool{},
		record:   record{charged: map[counterKey]int{}},
	}
}

// Start serves HTTP/2 and HTTP/1.1 over TLS on a free loopback port.
func Start(options Options) (*Server, error) {
	cert, err := selfSigned(append([]string{"api.github.com", "github.com", "uploads.github.com"}, options.Hosts...))
	if err != nil {
		return nil, fmt.Errorf("make the stand-in's certificate: %w", err)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, fmt.Errorf("start the stand-in: %w", err)
	}
	s := New(options)
	s.addr = listener.Addr().String()
	s.certPEM = pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.Certificate[0]})
	s.http = &http.Server{
		Handler:   s,
		TLSConfig: &tls.Config{Certificates: []tls.Certificate{cert}},
		ErrorLog:  log.New(io.Discard, "", 0),
	}
	go func() { _ = s.http.ServeTLS(listener, "", "") }() // ends with Close
	return s, nil
}

// Addr is the address to give to --connect-to.
func (s *Server) Addr() string { return s.addr }

// CertPEM is the certificate to trust, for --upstream-ca.
func (s *Server) CertPEM() []byte { return s.certPEM }

// Close stops the server and drops its connections.
func (s *Server) Close() { _ = s.http.Close() }

// Transport returns a transport that trusts the stand-in and reaches it whatever host is asked for.
func (s *Server) Transport() *http.Transport {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(s.certPEM)
	return &http.Transport{
		DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, s.addr)
		},
		TLSClientConfig:   &tls.Config{RootCAs: roots},
		ForceAttemptHTTP2: true,
	}
}

// Set changes the options, other than Hosts, of a running server.
func (s *Server) Set(change func(*Options)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(&s.options)
}

// Handle installs a hook in place of the last one; nil removes it.
func (s *Server) Handle(hook Hook) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.hook = hook
}

func (s *Server) now() time.Time {
	if s.options.Now != nil {
		return s.options.Now().Add(s.options.Skew)
	}
	return time.Now().Add(s.options.Skew)
}

func selfSigned(hosts []string) (tls.Certificate, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return tls.Certificate{}, err
	}
	template := &x509.Certificate{
		Subject:               pkix.Name{CommonName: "ratelord's stand-in for GitHub"},
		DNSNames:              hosts,
		NotBefore:             time.Now().AddDate(-50, 0, 0), // some tests give the daemon another date
		NotAfter:              time.Now().AddDate(50, 0, 0),
		IsCA:                  true,
		BasicConstraintsValid: true,
		KeyUsage:              x509.KeyUsageCertSign | x509.KeyUsageDigitalSignature,
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}, err
}
