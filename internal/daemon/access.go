package daemon

import (
	"context"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"time"

	"github.com/ratelord/ratelord/certs"
	"github.com/ratelord/ratelord/internal/access"
	"github.com/ratelord/ratelord/internal/daemon/admin"
	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/schema/gossip"
	"github.com/ratelord/ratelord/internal/util/text"
)

// spreadTime is ample for every node to have read a setting.
const spreadTime = gossip.IdlePeriod + 2*gossip.BusyPeriod

// guarded reports whether the proxy needs a secret or a password.
func (c *Config) guarded() bool { return c.RequireAccess || c.Passwords != "" }

// openAccess reads who may come in, and refuses to listen beyond loopback without guards.
func (d *Daemon) openAccess() (err error) {
	c := &d.config
	if beyondLoopback(c.Admin) && !c.RequireAccess && c.AdminToken == nil {
		return fmt.Errorf("--admin %s is beyond loopback, which needs secrets: pass --require-access, "+
			"or a token with --admin-token-file FILE or RATELORD_ADMIN_TOKEN", c.Admin)
	}
	if beyondLoopback(c.Listen) && !c.guarded() {
		return fmt.Errorf("--listen %s is beyond loopback, which needs secrets: pass --require-access, "+
			"or --passwords FILE with a line agent:password for each agent", c.Listen)
	}
	if err := checkAdvertise(c.Advertise); err != nil {
		return err
	}
	if d.access, err = access.Open(c.DataDir); err != nil {
		return err
	}
	d.access.OnDenial = d.noteDenial
	if d.certificate, err = openCertificate(c.TLSCert, c.TLSKey, d.log); err != nil {
		return err
	}
	if d.certificate == nil && (beyondLoopback(c.Listen) || beyondLoopback(c.Admin)) {
		d.log.Warn("secrets and passwords cross the network unencrypted; pass --tls-cert and --tls-key")
	}
	return d.readPasswords()
}

func checkAdvertise(address string) error {
	u, err := url.Parse(address)
	if address == "" || err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Port() != "" && u.User == nil {
		return nil
	}
	return errors.New("--advertise must be the proxy's URL with its port, such as https://ratelord.example.com:7467")
}

// readPasswords takes in the passwords and the admin token. A file with an error changes nothing of its own.
func (d *Daemon) readPasswords() error {
	c := &d.config
	var tokenErr error
	if c.AdminToken != nil {
		var token string
		if token, tokenErr = c.AdminToken(); tokenErr == nil {
			d.access.SetToken(token)
		}
	}
	if c.Passwords == "" {
		return tokenErr
	}
	data, err := os.ReadFile(c.Passwords)
	if err != nil {
		return errors.Join(tokenErr, fmt.Errorf("--passwords: %w", err))
	}
	passwords, err := access.ParsePasswords(c.Passwords, data)
	if err == nil {
		d.access.SetPasswords(passwords)
	}
	return errors.Join(tokenErr, err)
}

// reloadAccess is the part of a reload that is not the policy file's.
func (d *Daemon) reloadAccess() error {
	d.certificate.refresh()
	if err := d.readPasswords(); err != nil {
		d.log.Error("a file of secrets was refused, and what it had before stays in force", "error", err)
		return api.Errorf(http.StatusUnprocessableEntity, "what this file had before stays in force: %v", err)
	}
	return nil
}

// proxyAccess returns nil if the proxy is open to all who can reach it.
func (d *Daemon) proxyAccess() *access.Keeper {
	if !d.config.guarded() {
		return nil
	}
	return d.access
}

func (d *Daemon) noteDenial(cause access.Cause, r *event.Record) {
	d.metrics.Denied(cause)
	if r != nil {
		_ = d.switchboard.Note(r) // the ledger reports its own failures
	}
}

// noteAction records what an operator did.
func (d *Daemon) noteAction(actor, action, message string) {
	d.note(event.OperatorAction,
		&event.Notice{Message: text.Printable(provider.Redact(message)), To: action, Actor: actor})
}

// serverRoutes gives, by pattern, the routes by which a shared daemon is run.
func (d *Daemon) serverRoutes() map[string]http.Handler {
	return map[string]http.Handler{
		"GET /ca.pem":         http.HandlerFunc(d.serveCA),
		"POST /restart":       admin.Restarting(d.restart),
		"GET /hosts":          admin.Showing(d.listHosts),
		"POST /hosts":         admin.WithBody(d.addHosts),
		"POST /hosts/remove":  admin.WithBody(d.removeHosts),
		"GET /access":         admin.Showing(d.access.List),
		"POST /access":        admin.WithBody(d.addAccess),
		"POST /access/revoke": admin.WithBody(d.revokeAccess),
	}
}

// serveCA sends only certificates, in case the file holds a key too.
func (d *Daemon) serveCA(w http.ResponseWriter, _ *http.Request) {
	data, err := os.ReadFile(certs.Path(d.config.DataDir))
	if err != nil {
		http.Error(w, "the CA cannot be read; run `ratelord doctor` on the server", http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "application/x-pem-file")
	for block, rest := pem.Decode(text.PlainLines(data)); block != nil; block, rest = pem.Decode(rest) {
		if block.Type == "CERTIFICATE" {
			_ = pem.Encode(w, block) // the caller may have left
		}
	}
}

func (d *Daemon) addAccess(ctx context.Context, req api.AccessRequest) (added api.NewAccess, err error) {
	if err := refuseToken("name", req.Name); err != nil {
		return added, err
	}
	now := time.Now()
	wanted := api.Access{Name: req.Name, Role: req.Role, MaxUrgency: req.MaxUrgency}
	if req.For != "" {
		length, err := policy.ParseDuration(req.For)
		if err != nil || length <= 0 {
			return added, badRequest("for is %.40q; give a time with its unit, such as 12h or 30d", req.For)
		}
		wanted.Expires = now.Add(length).UTC().Truncate(time.Millisecond)
	}
	added, change, err := d.access.Add(now, wanted)
	if err != nil {
		return added, err
	}
	d.noteAction(admin.Recorder(ctx), "access_add", fmt.Sprintf("%s was given a secret, as %s", added.Name, added.Role))
	if !d.config.RequireAccess {
		added.Warnings = append(added.Warnings, "the daemon runs without --require-access, so some need no secret")
	}
	added.Warnings = append(added.Warnings, d.shareAccess(ctx, change)...)
	return added, nil
}

func (d *Daemon) revokeAccess(ctx context.Context, req api.RevokeRequest) (api.Revoked, error) {
	result, changes, err := d.access.Revoke(time.Now(), req)
	actor := admin.Recorder(ctx)
	for _, a := range result.Revoked {
		d.noteAction(actor, "access_revoke", "a secret of "+a.Name+" was revoked")
	}
	result.Warnings = append(result.Warnings, d.shareAccess(ctx, changes...)...)
	return result, err
}

// shareAccess returns once the other nodes have had time to hear, so that the caller's next step may be on any.
func (d *Daemon) shareAccess(ctx context.Context, changes ...access.Change) (warnings []string) {
	if d.fleet == nil || len(changes) == 0 {
		return nil
	}
	for _, c := range changes {
		if d.fleet.Share(c.Key, c.Value) != nil {
			warnings = []string{notShared}
		}
	}
	select {
	case <-ctx.Done():
	case <-time.After(spreadTime):
	}
	return warnings
}

// adoptAccess takes another node's setting, and reports whether it is about a secret.
func (d *Daemon) adoptAccess(key string, value []byte, at time.Time) bool {
	ours, err := d.access.Adopt(time.Now(), access.Change{Key: key, Value: value, At: at})
	if err != nil {
		d.log.Warn("another node's change of access was not taken in full", "error", err)
	}
	return ours
}
