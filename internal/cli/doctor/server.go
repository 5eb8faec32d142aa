package doctor

import (
	"context"
	"crypto/x509"
	"encoding/pem"
	"io"
	"os"
	"time"

	"github.com/ratelord/ratelord/certs"
	"github.com/ratelord/ratelord/internal/cli/clientenv"
	"github.com/ratelord/ratelord/internal/cli/launch"
	"github.com/ratelord/ratelord/internal/schema/api"
)

const serverFix = "check RATELORD_SERVER, RATELORD_SECRET and RATELORD_SERVER_CA with the server's operator"

// findWay names the agent, and leads clients to the daemon as `run` does.
func findWay(ctx context.Context, o *Options, status *api.Status) (clientenv.Options, error) {
	// Its warnings are checks of their own.
	way := launch.Way{Daemon: o.Daemon, Status: status, Relay: launch.OwnRelay, Notes: io.Discard}
	if err := way.NameAgent(&o.Attribution, "doctor"); err != nil {
		return clientenv.Options{}, err
	}
	return way.Clients(ctx, o.Attribution)
}

// checkFetchedCA looks at a server's CA, of which this machine has no key.
func checkFetchedCA(dir string, now time.Time) (Check, *x509.Certificate) {
	const fix = "have the server's operator run `ratelord doctor` there"
	data, _ := os.ReadFile(certs.Path(dir)) // it has just been written
	block, _ := pem.Decode(data)
	if block == nil {
		return Check{"ca", Failed, certs.Path(dir) + " cannot be read", "run this again"}, nil
	}
	ca, err := x509.ParseCertificate(block.Bytes)
	if err != nil {
		return Check{"ca", Failed, err.Error(), fix}, nil
	}
	detail := "the server's, valid until " + ca.NotAfter.Format(time.DateOnly)
	if now.After(ca.NotAfter) {
		return Check{"ca", Failed, detail, fix}, nil
	}
	return Check{Name: "ca", Result: OK, Detail: detail}, ca
}
