package launch

import (
	"bytes"
	"context"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/ratelord/ratelord/certs"
	"github.com/ratelord/ratelord/internal/daemon/adminclient"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/util/atomicfile"
)

// FingerprintVar pins the CA of a daemon on another machine.
const FingerprintVar = "RATELORD_CA_FINGERPRINT"

const maxCABytes = 1 << 20

// FetchCA stores a server's CA, and returns the directory that stands in for its data directory on this machine.
func FetchCA(ctx context.Context, daemon *adminclient.Client) (dir string, err error) {
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	body, err := daemon.Open(ctx, http.MethodGet, "/ca.pem", nil)
	if err != nil {
		return "", fmt.Errorf("fetch the CA: %w", err)
	}
	defer body.Close()
	data, err := io.ReadAll(io.LimitReader(body, maxCABytes))
	if err != nil {
		return "", fmt.Errorf("fetch the CA: %w", err)
	}
	ca, fingerprint := ReadCA(data)
	if ca == nil {
		return "", fmt.Errorf("%s/ca.pem is no certificate; is that a daemon's admin port?", daemon)
	}
	if err := checkFingerprint(daemon, fingerprint); err != nil {
		return "", err
	}
	if dir, err = serverDir(daemon.Server); err != nil {
		return "", fmt.Errorf("make a directory for the CA: %w; set XDG_CACHE_HOME or TMPDIR to a writable one", err)
	}
	if stored, _ := os.ReadFile(certs.Path(dir)); bytes.Equal(stored, ca) {
		return dir, nil
	}
	return dir, atomicfile.Write(certs.Path(dir), ca, 0o644)
}

// ReadCA returns the certificates of a PEM file and nothing else. Their fingerprint is that of their keys, so that it
// outlasts the adding of a host.
func ReadCA(data []byte) (ca []byte, fingerprint string) {
	var keys [][]byte
	for block, rest := pem.Decode(data); block != nil; block, rest = pem.Decode(rest) {
		if certificate, err := x509.ParseCertificate(block.Bytes); err == nil {
			keys = append(keys, certificate.RawSubjectPublicKeyInfo)
			ca = append(ca, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: block.Bytes})...)
		}
	}
	return ca, api.Fingerprint(keys...)
}

// checkFingerprint never shows the one that came, lest it be copied from the message.
func checkFingerprint(daemon *adminclient.Client, got string) error {
	// OpenSSL writes capitals and colons.
	digits := func(s string) string {
		return strings.ReplaceAll(strings.TrimPrefix(strings.ToLower(strings.TrimSpace(s)), "sha256:"), ":", "")
	}
	const source = "what `ratelord ca fingerprint` prints on the server"
	switch want := digits(os.Getenv(FingerprintVar)); {
	case want == "" && daemon.InTheClear():
		return errors.New("the CA came over plain HTTP, where anyone on the way could have replaced it: use https://, " +
			"or set " + FingerprintVar + " to " + source)
	case want != "" && want != digits(got):
		return fmt.Errorf("the CA of %s does not have the fingerprint in %s: compare that with %s",
			daemon, FingerprintVar, source)
	}
	return nil
}

// serverDir is in the user's cache. A job without a home gets a directory that is new, and so surely its own.
func serverDir(server *url.URL) (string, error) {
	if cache, err := os.UserCacheDir(); err == nil {
		dir := filepath.Join(cache, "ratelord", "server-"+strings.ReplaceAll(server.Host, ":", "_"))
		if os.MkdirAll(dir, 0o700) == nil {
			return dir, nil
		}
	}
	return os.MkdirTemp("", "ratelord-")
}
