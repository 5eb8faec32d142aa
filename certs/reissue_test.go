package certs

import (
	"crypto/x509"
	"slices"
	"testing"
)

func TestAReissuedCAIsBoundToItsHostsAndTheOldOneStillServes(t *testing.T) {
	dir := t.TempDir()
	before, err := Open(dir, []string{"kept.example", "dropped.example"})
	if err != nil {
		t.Fatal(err)
	}
	added, err := Reissue(dir, []string{"kept.example", "NEW.example:8443", "10.0.0.7"}, []string{"dropped.example"})
	if err != nil || !slices.Equal(added, []string{"new.example", "10.0.0.7"}) {
		t.Fatal(added, err)
	}
	if _, err := Load(dir, []string{"dropped.example"}); err == nil {
		t.Error("it still vouches for a host that was dropped")
	}
	after, err := Load(dir, []string{"kept.example", "new.example", "10.0.0.7"})
	if err != nil {
		t.Fatal(err)
	}
	oldRoots := x509.NewCertPool()
	oldRoots.AddCert(before.Certificate())
	for host, trusted := range map[string]bool{"kept.example": true, "new.example": false} {
		leaf, err := after.Leaf(host)
		if err != nil {
			t.Fatal(err)
		}
		if _, err := leaf.Leaf.Verify(x509.VerifyOptions{DNSName: host, Roots: oldRoots}); (err == nil) != trusted {
			t.Errorf("%s under the old certificate: %v", host, err)
		}
	}
}
