package certs

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/util/atomicfile"
)

const (
	caLifetime = 10 * 365 * 24 * time.Hour
	// namePrefix begins the name of each CA that ratelord has made.
	namePrefix = "ratelord CA "
	// backdating lets a client with a slow clock accept a certificate made just now.
	backdating = 24 * time.Hour
)

// Rotate replaces the CA of a directory, whatever state it is in, with a new one for these hosts.
// An open Authority goes on signing with the old one.
func Rotate(dir string, hosts []string) error {
	unlock, err := lock(dir)
	if err != nil {
		return err
	}
	defer unlock()
	return create(dir, hosts, time.Now())
}

// Hosts returns the hosts to which a CA is constrained. It needs no key, and the CA may have expired.
func Hosts(dir string) ([]string, error) {
	ca, err := readCertificate(Path(dir))
	if err != nil {
		return nil, err
	}
	return permitted(ca), nil
}

func permitted(ca *x509.Certificate) []string {
	hosts := slices.DeleteFunc(slices.Clone(ca.PermittedDNSDomains), func(name string) bool { return name == noDomain })
	for _, network := range ca.PermittedIPRanges {
		hosts = append(hosts, network.IP.String())
	}
	return hosts
}

func create(dir string, hosts []string, now time.Time) error {
	if target, err := os.Readlink(Path(dir)); err == nil {
		return fmt.Errorf("%s is a link to a shared CA, %s: replace that one, or remove the link and its "+
			"key's to make a CA here", Path(dir), target)
	}
	names, err := hostNames(hosts)
	if err != nil {
		return err
	}
	if len(names) == 0 {
		return errors.New("a CA needs at least one host: name it with --host")
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	// Trust stores look a root up by name, so two CAs must not share one.
	subject := pkix.Name{Organization: []string{"ratelord"}, CommonName: namePrefix + rand.Text()[:8]}
	template := rootTemplate(subject, now.Add(-backdating), now.Add(caLifetime), names)
	certDER, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return err
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return err
	}
	if err := atomicfile.Write(keyPath(dir), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}),
		0o600); err != nil {
		return fmt.Errorf("write the CA's key: %w", err)
	}
	if err := atomicfile.Write(Path(dir), encodeCertificate(certDER), 0o644); err != nil {
		return fmt.Errorf("write the CA's certificate: %w", err)
	}
	return nil
}

func rootTemplate(subject pkix.Name, notBefore, notAfter time.Time, names []string) *x509.Certificate {
	template := &x509.Certificate{
		Subject:               subject,
		NotBefore:             notBefore,
		NotAfter:              notAfter,
		IsCA:                  true,
		BasicConstraintsValid: true,
		MaxPathLenZero:        true,
		KeyUsage:              x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
		ExtKeyUsage:           []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}
	constrain(template, names)
	return template
}

// noDomain is a reserved name. Permitting it alone forbids all others, which an empty list would not.
const noDomain = "invalid"

// constrain makes a stolen key worthless for any other host.
func constrain(ca *x509.Certificate, names []string) {
	ca.PermittedDNSDomainsCritical = true
	for _, name := range names {
		ip := net.ParseIP(name)
		if ip == nil {
			ca.PermittedDNSDomains = append(ca.PermittedDNSDomains, name)
			continue
		}
		if short := ip.To4(); short != nil {
			ip = short
		}
		ca.PermittedIPRanges = append(ca.PermittedIPRanges,
			&net.IPNet{IP: ip, Mask: net.CIDRMask(8*len(ip), 8*len(ip))})
	}
	if len(ca.PermittedDNSDomains) == 0 {
		ca.PermittedDNSDomains = []string{noDomain}
	}
	if len(ca.PermittedIPRanges) == 0 {
		ca.ExcludedIPRanges = []*net.IPNet{
			{IP: make(net.IP, net.IPv4len), Mask: make(net.IPMask, net.IPv4len)},
			{IP: make(net.IP, net.IPv6len), Mask: make(net.IPMask, net.IPv6len)},
		}
	}
}
