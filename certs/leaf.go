package certs

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"
)

const (
	leafLifetime = 30 * 24 * time.Hour
	renewAfter   = leafLifetime * 2 / 3
)

// Leaf returns a current certificate for one of the Authority's hosts.
func (a *Authority) Leaf(host string) (*tls.Certificate, error) {
	name, now := hostName(host), a.now()
	a.mu.Lock()
	defer a.mu.Unlock()
	leaf, ok := a.leaves[name]
	if !ok {
		return nil, fmt.Errorf("%.100q is not a governed host: add it with `ratelord hosts add`", host)
	}
	if err := a.checkDates(now); err != nil {
		return nil, err
	}
	// A negative age means that the clock was set back.
	if age := now.Sub(leaf.Leaf.NotBefore); age >= 0 && age < renewAfter {
		return leaf, nil
	}
	leaf, err := a.issue(name, now)
	if err == nil {
		a.leaves[name] = leaf
	}
	return leaf, err
}

func (a *Authority) issue(name string, now time.Time) (*tls.Certificate, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{
		Subject:               pkix.Name{Organization: []string{"ratelord"}},
		NotBefore:             now.Add(-backdating),
		NotAfter:              now.Add(leafLifetime),
		BasicConstraintsValid: true,
		KeyUsage:              x509.KeyUsageDigitalSignature,
		ExtKeyUsage:           []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}
	if ip := net.ParseIP(name); ip != nil {
		template.IPAddresses = []net.IP{ip}
	} else {
		template.DNSNames = []string{name}
	}
	ca := a.pair.Leaf
	der, err := x509.CreateCertificate(rand.Reader, template, ca, key.Public(), a.pair.PrivateKey)
	if err != nil {
		return nil, fmt.Errorf("sign a certificate for %s: %w", name, err)
	}
	parsed, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, err
	}
	if err := a.verify(parsed, name, now); err != nil {
		return nil, err
	}
	chain := [][]byte{der}
	if !bytes.Equal(ca.RawIssuer, ca.RawSubject) { // an operator's intermediate: clients may hold only its root
		chain = append(chain, a.pair.Certificate...)
	}
	return &tls.Certificate{Certificate: chain, PrivateKey: key, Leaf: parsed}, nil
}

// verify judges a new leaf as a client will, so that the operator hears of a problem first.
func (a *Authority) verify(leaf *x509.Certificate, name string, now time.Time) error {
	roots := x509.NewCertPool()
	roots.AddCert(a.pair.Leaf)
	_, err := leaf.Verify(x509.VerifyOptions{DNSName: name, Roots: roots, CurrentTime: now})
	if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); ok &&
		invalid.Reason == x509.CANotAuthorizedForThisName {
		return a.notMadeFor(name)
	} else if err != nil {
		return fmt.Errorf("clients would reject the CA %s (%w): %s", Path(a.dir), err, rotateAdvice(a.dir, ""))
	}
	return nil
}

var errForeignHost = errors.New("was not made for")

func (a *Authority) notMadeFor(names ...string) error {
	return fmt.Errorf("the CA %s %w %s: %s", Path(a.dir), errForeignHost, strings.Join(names, " or "),
		rotateAdvice(a.dir, " --host "+strings.Join(names, " --host ")))
}

// hostName gives a host as a certificate names it: no port, capitals or final dot.
func hostName(host string) string {
	if name, port, err := net.SplitHostPort(host); err == nil && strings.Trim(port, "0123456789") == "" {
		host = name
	}
	return strings.ToLower(strings.TrimSuffix(strings.Trim(host, "[]"), "."))
}

func hostNames(hosts []string) ([]string, error) {
	var names []string
	for _, host := range hosts {
		name := hostName(host)
		if net.ParseIP(name) == nil && slices.ContainsFunc(strings.Split(name, "."), badLabel) {
			return nil, fmt.Errorf("%.100q is not a host name: give one such as api.github.com, with no "+
				"scheme, path or wildcard", host)
		}
		if !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names, nil
}

func badLabel(label string) bool {
	return label == "" || len(label) > 63 || strings.Trim(label, "abcdefghijklmnopqrstuvwxyz0123456789-_") != ""
}
