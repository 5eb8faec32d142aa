// Package certs keeps the certificate authority with which the proxy intercepts the governed hosts.
package certs

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"time"

	"github.com/ratelord/ratelord/internal/util/filelock"
)

// An Authority signs certificates for the hosts that it was opened with. It is safe for concurrent use.
type Authority struct {
	dir  string
	pair tls.Certificate
	now  func() time.Time

	mu sync.Mutex
	// leaves has one entry for each host, and never grows.
	leaves map[string]*tls.Certificate
}

// Path is where the CA's certificate is kept: the file that clients must trust.
func Path(dir string) string { return filepath.Join(dir, "ca.pem") }

func keyPath(dir string) string { return filepath.Join(dir, "ca-key.pem") }

// Open loads the CA of a directory, or makes one, good for these hosts alone, if there is none.
// It never replaces a CA, and writes nothing where there is one, so the directory may be read-only.
func Open(dir string, hosts []string) (*Authority, error) {
	authority, loadErr := Load(dir, hosts)
	if loadErr == nil {
		return authority, nil
	}
	// What looked broken may be another process's work in progress.
	unlock, err := lock(dir)
	if err != nil {
		if errors.Is(loadErr, fs.ErrNotExist) {
			return nil, err
		}
		return nil, loadErr
	}
	defer unlock()
	if authority, err := Load(dir, hosts); !errors.Is(err, fs.ErrNotExist) {
		return authority, err
	}
	if err := create(dir, hosts, time.Now()); err != nil {
		return nil, err
	}
	return Load(dir, hosts)
}

// Load is Open without the making: where there is no CA at all, its error wraps [fs.ErrNotExist].
func Load(dir string, hosts []string) (*Authority, error) {
	pair, err := readPair(dir)
	if err != nil {
		return nil, err
	}
	a := &Authority{dir: dir, pair: pair, now: time.Now, leaves: map[string]*tls.Certificate{}}
	if err := a.checkDates(a.now()); err != nil {
		return nil, err
	}
	names, err := hostNames(hosts)
	if err != nil {
		return nil, err
	}
	var foreign []string
	for _, name := range names {
		if a.leaves[name], err = a.issue(name, a.now()); errors.Is(err, errForeignHost) {
			foreign = append(foreign, name)
		} else if err != nil {
			return nil, err
		}
	}
	if len(foreign) > 0 { // all at once, so that one rotation is enough
		return nil, a.notMadeFor(foreign...)
	}
	return a, nil
}

// Certificate returns the CA's own certificate, which the caller must not change.
func (a *Authority) Certificate() *x509.Certificate { return a.pair.Leaf }

func readPair(dir string) (tls.Certificate, error) {
	certPEM, certErr := readPEM(Path(dir))
	keyPEM, keyErr := readPEM(keyPath(dir))
	noCert, noKey := errors.Is(certErr, fs.ErrNotExist), errors.Is(keyErr, fs.ErrNotExist)
	switch {
	case noCert && noKey:
		return tls.Certificate{}, fmt.Errorf("there is no CA in %s yet: %w", dir, fs.ErrNotExist)
	case noCert:
		return tls.Certificate{},
			fmt.Errorf("the CA's certificate %s is missing: restore it, or %s", Path(dir), rotateAdvice(dir, ""))
	case noKey:
		return tls.Certificate{},
			fmt.Errorf("the CA's key %s is missing: restore it, or %s", keyPath(dir), rotateAdvice(dir, ""))
	case certErr != nil || keyErr != nil:
		return tls.Certificate{}, fmt.Errorf("read the CA: %w; run as the user who owns it, or "+
			"choose another --data-dir", cmp.Or(certErr, keyErr))
	}
	pair, err := tls.X509KeyPair(certPEM, keyPEM)
	if err == nil && !pair.Leaf.IsCA {
		err = errors.New("the certificate may not sign others")
	}
	if err != nil {
		return tls.Certificate{},
			fmt.Errorf("the CA in %s is unusable (%w): restore it, or %s", dir, err, rotateAdvice(dir, ""))
	}
	return pair, nil
}

func (a *Authority) checkDates(now time.Time) error {
	switch ca := a.pair.Leaf; {
	case now.After(ca.NotAfter):
		return fmt.Errorf("the CA %s expired on %s: %s", Path(a.dir), ca.NotAfter.Format(time.DateOnly),
			rotateAdvice(a.dir, ""))
	case now.Before(ca.NotBefore):
		return fmt.Errorf("the CA %s is not valid until %s: set the clock, or %s", Path(a.dir),
			ca.NotBefore.Format(time.DateOnly), rotateAdvice(a.dir, ""))
	}
	return nil
}

func rotateAdvice(dir, flags string) string {
	return fmt.Sprintf("make a new CA with `ratelord ca rotate %s%s`", dataDirFlag(dir), flags)
}

// dataDirFlag quotes a directory so that the command works as it is pasted.
func dataDirFlag(dir string) string {
	switch {
	case runtime.GOOS != "windows" && strings.ContainsAny(dir, "$`\\\"!"):
		dir = "'" + strings.ReplaceAll(dir, "'", `'\''`) + "'"
	case strings.ContainsAny(dir, " \t'&;|<>()[]{}*?#"):
		dir = `"` + dir + `"`
	}
	return "--data-dir " + dir
}

func lock(dir string) (unlock func(), err error) {
	if err = os.MkdirAll(dir, 0o700); err == nil {
		unlock, err = filelock.Lock(filepath.Join(dir, "ca.lock"))
	}
	if err != nil {
		return nil, fmt.Errorf("cannot write a CA: %w; make the directory writable, or choose another --data-dir", err)
	}
	return unlock, nil
}
