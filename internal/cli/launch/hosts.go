package launch

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ratelord/ratelord/internal/cli/clientenv"
	"github.com/ratelord/ratelord/internal/daemon/adminclient"
	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/util/text"
)

// baseURLVars send a model's client to a host of the user's choice.
var baseURLVars = map[string]string{
	"ANTHROPIC_BASE_URL": "anthropic", "OPENAI_BASE_URL": "openai", "GOOGLE_GEMINI_BASE_URL": "gemini",
}

// ChangeHosts posts hosts to a route, and brings this machine's copies of the CA up to date.
func ChangeHosts(ctx context.Context, daemon *adminclient.Client, route string, hosts []string) (api.HostsChanged,
	error) {
	var changed api.HostsChanged
	err := call(ctx, daemon, http.MethodPost, route, api.HostsRequest{Hosts: hosts}, &changed)
	if err != nil || daemon.Server != nil || len(changed.Hosts) == 0 {
		return changed, err
	}
	clientenv.RefreshCA(daemon.DataDir)
	if _, err := os.Stat(filepath.Join(daemon.DataDir, "ca-installed.pem")); err == nil {
		changed.Warnings = append(changed.Warnings,
			"the system's store has the CA as it was; repeat `ratelord ca install`")
	}
	return changed, nil
}

// governModels sees to it that a cap in dollars has calls to count, and returns the status as it then is.
func (j Job) governModels(ctx context.Context, status *api.Status) (*api.Status, error) {
	if status.Shadow {
		say(j.Stderr, "warning: the daemon runs with --shadow, so --max-usd is recorded and not enforced")
	}
	all := provider.ModelHosts()
	for name, kind := range baseURLVars {
		base, err := url.Parse(os.Getenv(name))
		if err == nil && base.Host != "" && !slices.Contains(status.Hosts, base.Host) &&
			!slices.Contains(all, base.Host) {
			say(j.Stderr, "warning: --max-usd cannot see calls to %s, which %s names, until `ratelord "+
				"hosts add %[1]s=%[3]s`",
				text.Printable(base.Host), name, kind)
		}
	}
	missing := slices.DeleteFunc(slices.Clone(all),
		func(host string) bool { return slices.Contains(status.Hosts, host) })
	if len(missing) == 0 {
		return status, nil
	}
	names := strings.Join(missing, ", ")
	changed, err := ChangeHosts(ctx, j.Daemon, "/hosts", missing)
	refusal, refused := errors.AsType[*api.Error](err)
	switch {
	case refused && (refusal.Code == http.StatusNotFound || refusal.Code == http.StatusMethodNotAllowed):
		return nil, errors.New("the daemon that is running is too old for --max-usd; `ratelord stop` it and try again")
	case err != nil && len(missing) == len(all):
		return nil, fmt.Errorf("--max-usd needs a model's host to be governed, and none could be added: %w", err)
	case err != nil:
		say(j.Stderr, "warning: --max-usd cannot see calls to %s until an operator runs `ratelord hosts add`: %v",
			names, err)
		return status, nil
	}
	say(j.Stderr, "now governing %s as well, to count what model calls cost; `ratelord hosts remove` undoes that",
		names)
	for _, warning := range changed.Warnings {
		say(j.Stderr, "warning: %s", text.Printable(warning))
	}
	return Status(ctx, j.Daemon)
}
