package certs

import (
	"crypto/rand"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/ratelord/ratelord/internal/util/atomicfile"
)

// Reissue lets the CA of a directory vouch for the hosts of add too, and no longer for those of drop. It returns those
// of add that are new to it. The name and the key stay, so a client with the old certificate still accepts the old
// hosts.
//
// It does nothing where there is no CA, or one that ratelord did not make. Open says whether that one will do.
func Reissue(dir string, add, drop []string) (added []string, err error) {
	wanted, err := hostNames(add)
	if err != nil {
		return nil, err
	}
	// Without the lock first, since a directory that needs no change may be read-only.
	ca, err := readCertificate(Path(dir))
	if err != nil || !strings.HasPrefix(ca.Subject.CommonName, namePrefix) {
		return nil, nil //nolint:nilerr // Open words what is wrong
	}
	if names, _ := changeNames(ca, wanted, drop); slices.Equal(names, permitted(ca)) {
		return nil, nil
	}
	if added, err = reissue(dir, wanted, drop); errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("%w; where the CA is kept, %s", err,
			rotateAdvice(dir, " --host "+strings.Join(wanted, " --host ")))
	}
	return added, err
}

func reissue(dir string, add, drop []string) (added []string, err error) {
	unlock, err := lock(dir)
	if err != nil {
		return nil, err
	}
	defer unlock()
	pair, err := readPair(dir)
	if err != nil {
		return nil, err
	}
	old := pair.Leaf
	names, added := changeNames(old, add, drop)
	template := rootTemplate(old.Subject, old.NotBefore, old.NotAfter, names)
	template.SubjectKeyId = old.SubjectKeyId
	der, err := x509.CreateCertificate(rand.Reader, template, template, old.PublicKey, pair.PrivateKey)
	if err != nil {
		return nil, err
	}
	if err := atomicfile.Write(Path(dir), encodeCertificate(der), 0o644); err != nil {
		return nil, fmt.Errorf("write the CA's certificate: %w", err)
	}
	return added, nil
}

func changeNames(ca *x509.Certificate, add, drop []string) (names, added []string) {
	names = slices.DeleteFunc(permitted(ca), func(name string) bool { return slices.Contains(drop, name) })
	for _, name := range add {
		if !slices.Contains(names, name) {
			names = append(names, name)
			added = append(added, name)
		}
	}
	return names, added
}
