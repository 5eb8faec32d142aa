// Package doctor checks a set-up from the daemon to each client, and gives the fix for what fails.
package doctor

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/ratelord/ratelord/certs"
	"github.com/ratelord/ratelord/internal/cli/clientenv"
	"github.com/ratelord/ratelord/internal/cli/launch"
	"github.com/ratelord/ratelord/internal/daemon/adminclient"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/disk"
)

// The results of a check.
const (
	OK      = "ok"
	Warning = "warning"
	Failed  = "failed"
	Skipped = "skipped"
)

const restart = "run `ratelord restart` or, if that fails, `ratelord stop && ratelord serve`"

// A Check is one finding.
type Check struct {
	Name   string `json:"name"`
	Result string `json:"result"`
	Detail string `json:"detail"`
	Fix    string `json:"fix,omitempty"`
}

// Options say what to examine.
type Options struct {
	Daemon      *adminclient.Client
	DataDir     string
	Version     string
	Attribution clientenv.Attribution
}

// Examine runs every check that can be run. It spends no quota.
func Examine(ctx context.Context, o Options) []Check {
	status, err := launch.Status(ctx, o.Daemon)
	if err != nil && o.Daemon.Server != nil {
		return []Check{{"daemon", Failed, err.Error(), serverFix}}
	}
	if err != nil {
		daemon := Check{"daemon", Failed, err.Error(), restart}
		if errors.Is(err, adminclient.ErrNoDaemon) {
			daemon.Detail = "none is running on " + o.DataDir
			daemon.Fix = "start one with `ratelord serve` or `ratelord run -- CMD`, or pass its --data-dir"
		}
		ca, _ := checkCA(o.DataDir, nil, time.Now())
		return []Check{daemon, ca, checkDisk(o.DataDir)}
	}

	checks := []Check{checkDaemon(status, o.Version), checkLedger(status.Ledger)}
	env, err := findWay(ctx, &o, status)
	if err != nil {
		return append(checks, Check{"access", Failed, err.Error(), serverFix})
	}
	var ca Check
	var authority *x509.Certificate
	if env.Remote {
		ca, authority = checkFetchedCA(env.DataDir, time.Now())
	} else {
		checks = append(checks, checkDisk(o.DataDir))
		var own *certs.Authority
		if ca, own = checkCA(o.DataDir, status.Hosts, time.Now()); own != nil {
			authority = own.Certificate()
		}
	}
	checks = append(checks, ca)
	checks = append(append(checks, checkVariables(env)...), checkBypass(status.Pools))
	if authority == nil {
		return checks
	}
	checks = append(checks, checkSystemTrust(authority, env.DataDir))
	understood := checkUnderstood(ctx, o.Daemon)
	var reachable *target
	for _, host := range status.Hosts {
		checks = append(checks, understood[host]...)
		if understood[host] != nil && len(understood) < len(status.Hosts) {
			continue // no call to it is known to be free
		}
		t := target{host, slices.Contains(launch.GitHubHosts(status), host)}
		check := checkProxy(ctx, env.Proxy, t, authority)
		checks = append(checks, check)
		if check.Result != Failed && (reachable == nil || t.gitHub && !reachable.gitHub) {
			reachable = &t
		}
	}
	if reachable == nil {
		return append(checks,
			Check{Name: "clients", Result: Skipped, Detail: "not tried, since the proxy itself does not work"})
	}
	if !reachable.gitHub {
		// A model provider's free routes pass with no mark of the proxy, so have it answer by itself.
		o.Attribution.Urgency = "none"
		env.Proxy = o.Attribution.ProxyURL(env.Proxy.Host)
	}
	return append(checks, checkClients(ctx, env, *reachable)...)
}

func checkDaemon(s *api.Status, version string) Check {
	c := Check{Name: "daemon", Result: Warning}
	switch {
	case s.Stopping:
		c.Result, c.Detail, c.Fix = Failed, "it is stopping, and takes no requests",
			"`ratelord run -- true` waits for that and starts another"
	case s.Policy.Error != "":
		c.Detail, c.Fix = "the last reload was refused: "+s.Policy.Error,
			"mend "+s.Policy.Source+", then run `ratelord reload`"
	case s.Status != api.OK:
		c.Detail, c.Fix = s.Status+": "+strings.Join(s.Problems, "; "), "see `ratelord status` and the daemon's log"
	case s.Version != version:
		c.Detail = fmt.Sprintf("it is version %s, and this command is %s", s.Version, version)
		c.Fix = restart
	default:
		c.Result = OK
		c.Detail = "version " + s.Version + " is running, with the proxy on " + s.Listen
		if s.Shadow {
			c.Detail += ", enforcing nothing (--shadow)"
		}
	}
	return c
}

func checkLedger(l api.Ledger) Check {
	if l.Error != "" {
		return Check{"ledger", Failed, l.Error,
			"if the disk is full, make room and it recovers by itself; otherwise see the daemon's log"}
	}
	return Check{Name: "ledger", Result: OK,
		Detail: fmt.Sprintf("has recorded %d events, in %s", l.Seq, humanize.IBytes(uint64(l.Bytes)))}
}

func checkDisk(dataDir string) Check {
	info, err := os.Stat(dataDir)
	if errors.Is(err, fs.ErrNotExist) {
		return Check{Name: "disk", Result: Skipped, Detail: "the daemon makes " + dataDir + " on its first start"}
	}
	if err == nil {
		var probe *os.File
		if probe, err = os.CreateTemp(dataDir, ".doctor-*"); err == nil {
			err = errors.Join(probe.Close(), os.Remove(probe.Name()))
		}
	}
	var free int64
	if err == nil {
		free, err = disk.Free(dataDir)
	}
	if err != nil {
		return Check{"disk", Failed, err.Error(),
			"make " + dataDir + " a directory that this user can write, or choose another --data-dir"}
	}
	if runtime.GOOS != "windows" && info.Mode().Perm()&0o007 != 0 {
		return Check{"disk", Warning, "every user can enter " + dataDir, "chmod 700 " + dataDir}
	}
	return judgeSpace(dataDir, uint64(free))
}

func judgeSpace(dataDir string, free uint64) Check {
	c := Check{"disk", OK, humanize.IBytes(free) + " free in " + dataDir,
		"make room, or choose a --data-dir on a larger disk"}
	switch {
	case free < 64<<20:
		c.Result = Failed
	case free < 1<<30:
		c.Result = Warning
	default:
		c.Fix = ""
	}
	return c
}

func checkCA(dataDir string, hosts []string, now time.Time) (Check, *certs.Authority) {
	authority, err := certs.Load(dataDir, hosts)
	if errors.Is(err, fs.ErrNotExist) && hosts == nil {
		return Check{Name: "ca", Result: Skipped, Detail: "the daemon makes one on its first start"}, nil
	} else if err != nil {
		return Check{"ca", Failed, err.Error(), "after `ratelord ca rotate`, restart the daemon"}, nil
	}
	expiry := authority.Certificate().NotAfter
	c := Check{Name: "ca", Result: OK, Detail: certs.Path(dataDir) + ", valid until " + expiry.Format(time.DateOnly)}
	if expiry.Sub(now) < 30*24*time.Hour {
		c.Result, c.Fix = Warning, "run `ratelord ca rotate`, then restart the daemon"
	}
	return c, authority
}

// checkSystemTrust warns only where clients cannot do without the system's store.
func checkSystemTrust(authority *x509.Certificate, dataDir string) Check {
	if _, err := authority.Verify(x509.VerifyOptions{}); err == nil {
		return Check{Name: "trust", Result: OK, Detail: "programs started here trust ratelord's CA"}
	}
	if runtime.GOOS == "darwin" || runtime.GOOS == "windows" {
		return Check{"trust", Warning, "the CA is not in the system's store", certs.TrustAdvice(dataDir)}
	}
	return Check{Name: "trust", Result: OK,
		Detail: "programs trust ratelord's CA under `run` and `env`, but not by default"}
}

func checkVariables(env clientenv.Options) (checks []Check) {
	for _, warning := range clientenv.Warnings(env) {
		result := Warning
		if warning.Bypass {
			result = Failed
		}
		checks = append(checks, Check{"variables", result, warning.Problem, warning.Fix})
	}
	if len(checks) == 0 {
		checks = append(checks,
			Check{Name: "variables", Result: OK, Detail: "no variable here would send clients past the proxy"})
	}
	return checks
}

// checkUnderstood says, by host, what has been made of the answers of those that are governed by them alone.
func checkUnderstood(ctx context.Context, daemon *adminclient.Client) map[string][]Check {
	var hosts []api.Host
	_ = daemon.Call(ctx, http.MethodGet, "/hosts", nil, &hosts) // an older daemon has no such host
	checks := map[string][]Check{}
	for _, h := range hosts {
		for _, f := range h.Understood {
			c := Check{Name: "api", Result: OK, Detail: h.Name + ": " + f.Text, Fix: f.Fix}
			if f.Fix != "" {
				c.Result = Warning
			}
			checks[h.Name] = append(checks[h.Name], c)
		}
	}
	return checks
}

// checkBypass looks for spending that the provider counted and the proxy never saw.
func checkBypass(pools []api.Pool) Check {
	var spent []string
	for _, p := range pools {
		for _, a := range p.Agents {
			if seen := a.Used - a.Before; a.ID == event.ExternalAgent && seen >= 1 {
				spent = append(spent, fmt.Sprintf("%.0f %s of %s", seen, p.Resource, p.Owner))
			}
		}
	}
	if spent == nil {
		return Check{Name: "bypass", Result: OK,
			Detail: "nothing has been seen to spend quota without going through the proxy"}
	}
	return Check{"bypass", Warning,
		"spent past the proxy in this window: " + strings.Join(spent[:min(len(spent), 5)], ", "),
		"start what uses that account with `ratelord run -- CMD`; Java, aiohttp, bare urllib3, PHP's streams, " +
			"containers and MCP servers that a host starts need a step more, which docs/clients.md gives"}
}
