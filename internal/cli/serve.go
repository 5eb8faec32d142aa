package cli

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/ratelord/ratelord/internal/cli/clientenv"
	"github.com/ratelord/ratelord/internal/daemon"
	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/util/text"
)

func newServe(a *app) *cobra.Command {
	c := daemon.Config{CacheBytes: 64 << 20, Retain: 30 * 24 * time.Hour, RetainBytes: 2 << 30}
	var tokenFile string
	var hosts []string
	var logJSON bool
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the daemon in the foreground",
		Long: "Run the daemon in the foreground. SIGHUP does what `ratelord reload` does, and " +
			"SIGTERM drains and stops.\n" +
			"Every flag is also a variable: --data-dir is RATELORD_DATA_DIR. Lists are written with commas.",
		Example: "  ratelord serve\n  ratelord serve --policies policies.yaml --shadow\n" +
			"  ratelord serve --host ghe.example.com\n  ratelord serve --host api.github.com --host api.anthropic.com",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := flagsFromEnvironment(cmd.LocalFlags()); err != nil {
				return err
			}
			c.Version = version
			c.DataDir = a.dataDir
			c.DefaultPolicies = a.defaultPolicies
			c.Program = a.program()
			c.Settings = settings(cmd.LocalFlags())
			log := daemon.LogWriter(cmd.ErrOrStderr())
			c.Logger = slog.New(slog.NewTextHandler(log, nil))
			if logJSON {
				c.Logger = slog.New(slog.NewJSONHandler(log, nil))
			}
			if c.UpstreamTimeout <= 0 {
				return usagef("--upstream-timeout must be above 0, such as 45s")
			}
			if c.DrainTime <= 0 || c.DrainDelay < 0 {
				return usagef("--drain-time must be above 0, such as 25s, and --drain-delay at least 0")
			}
			if cmd.Flags().Changed("host") {
				var err error
				if c.Hosts, err = provider.ParseHosts(hosts); err != nil {
					return usagef("--host: %w", err)
				}
			}
			if tokenFile != "" || strings.TrimSpace(os.Getenv("RATELORD_ADMIN_TOKEN")) != "" {
				c.AdminToken = func() (string, error) { return adminToken(tokenFile) }
			}
			return serve(cmd.Context(), c, daemon.LogWriter(cmd.OutOrStdout()))
		},
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringVar(&c.Listen, "listen", "127.0.0.1:7467", "`address` of the proxy")
	f.StringVar(&c.Admin, "admin", "127.0.0.1:7468", "`address` of the dashboard, metrics and API")
	f.StringVar(&c.Policies, "policies", "",
		"policy `file`, or default for the built-in one (default: the one last used)")
	f.StringVar(&c.Notify, "notify", "", "`URL` of a webhook to tell when an incident begins and ends")
	f.StringSliceVar(&hosts, "host", nil,
		"`NAME[=KIND]` of a host to govern, as for 'hosts add'; repeatable (default: those last "+
			"used, or api.github.com)")
	f.BoolVar(&c.Shadow, "shadow", false, "decide and record, but enforce nothing")
	f.BoolVar(&c.NoResend, "no-resend", false, "relay the provider's refusals at once, and send nothing again")
	f.BoolVar(&c.NoOwnCalls, "no-own-calls", false, "never call /user or /rate_limit unasked")
	f.Var((*sizeFlag)(&c.CacheBytes), "cache-size", "most memory for the cache; 0 turns it off")
	f.StringVar(&c.UpstreamCA, "upstream-ca", "", "`file` of more roots to trust upstream")
	f.StringVar(&c.UpstreamProxy, "upstream-proxy", "", "`URL` of a proxy to go through; HTTPS_PROXY is never read")
	f.DurationVar(&c.UpstreamTimeout, "upstream-timeout", 45*time.Second,
		"end an exchange in which no byte has moved for this long")
	f.StringVar(&c.ConnectTo, "connect-to", "", "send every connection to this `address`, for tests")
	f.Var((*ageFlag)(&c.Retain), "retain", "delete events older than this; 0 keeps them")
	f.Var((*sizeFlag)(&c.RetainBytes), "retain-size", "delete the oldest events beyond this size; 0 keeps them")
	f.BoolVar(&c.Sync, "sync", false, "make each decision safe against power loss, not only against a crash")
	f.BoolVar(&c.FailOpen, "fail-open", false,
		"pass requests while the ledger cannot be written or there is no room to read them")
	f.BoolVar(&c.RequireAccess, "require-access", false, "make both ports need a secret from 'ratelord access add'")
	f.StringVar(&c.TLSCert, "tls-cert", "", "`file` of a certificate for both ports, read again when it changes")
	f.StringVar(&c.TLSKey, "tls-key", "", "`file` of that certificate's key")
	f.StringVar(&c.Advertise, "advertise", "",
		"`URL` at which other machines reach the proxy, if its host or port differ")
	f.StringVar(&c.Passwords, "passwords", "", "`file` of agent:password[:max_urgency] lines, for the proxy")
	f.StringVar(&tokenFile, "admin-token-file", "", "`file` with the admin token, or set RATELORD_ADMIN_TOKEN")
	f.StringSliceVar(&c.AllowHosts, "allow-host", nil,
		"`HOST[:PORT]` glob that an exposed proxy tunnels to, or a set such as @npm or @ci; repeatable")
	f.StringSliceVar(&c.AllowNetworks, "allow-network", nil,
		"private `CIDR` that an exposed proxy may dial; repeatable")
	f.StringVar(&c.Redis, "redis", "", "`URL` of a Redis through which to share budgets with other nodes")
	f.StringVar(&c.Node, "node", "", "`name` of this node in a fleet (default: the host's)")
	f.DurationVar(&c.DrainTime, "drain-time", daemon.DefaultDrainTime,
		"on a stop, give what is under way this long to finish")
	f.DurationVar(&c.DrainDelay, "drain-delay", 2*time.Second,
		"on a stop in a fleet, fail the health check this long before closing the port")
	f.StringVar(&c.CADir, "ca-dir", "", "`directory` of a ca.pem and ca-key.pem that several nodes share")
	f.BoolVar(&logJSON, "log-json", false, "write the log as JSON")
	return cmd
}

func serve(ctx context.Context, c daemon.Config, out io.Writer) error {
	ctx, restore := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
	defer restore()
	context.AfterFunc(ctx, restore) // a second signal ends the process at once
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)

	daemon.PaceGC()
	d, err := daemon.Start(c)
	if err != nil {
		return err
	}
	go func() {
		for {
			select {
			case <-hangups:
				if serving := d.Serving(); serving != nil {
					_, _ = serving.Reload(api.ReloadRequest{}) // it logs a refusal
				}
			case <-ctx.Done():
				return
			}
		}
	}()
	clientenv.RefreshCA(c.DataDir)
	s := d.Status(false, false)
	mode, example := "governing", "gh api user"
	if !slices.Contains(slices.Collect(maps.Values(s.Providers)), api.GitHub) {
		example = "YOUR-PROGRAM"
	}
	if s.Shadow {
		mode = "shadowing"
	}
	fmt.Fprintf(out, "ratelord is %s %s with %s\n  proxy      %s\n  dashboard  %s\n  data       %s\n"+
		"Try: %s run --agent me -- %s\n",
		mode, strings.Join(s.Hosts, ", "), s.Policy.Source, s.URL(s.Listen),
		s.URL(s.Admin), c.DataDir, c.Program, example)
	return d.Wait(ctx)
}

// flagsFromEnvironment sets each flag that was not given from its variable.
func flagsFromEnvironment(flags *pflag.FlagSet) (err error) {
	flags.VisitAll(func(f *pflag.Flag) {
		name := variableOf(f)
		if value := os.Getenv(name); value != "" && !f.Changed && err == nil {
			if failure := f.Value.Set(value); failure != nil {
				err = usagef("%s: %w", name, failure)
			}
			f.Changed = true
		}
	})
	return err
}

func variableOf(f *pflag.Flag) string {
	return "RATELORD_" + strings.ToUpper(strings.ReplaceAll(f.Name, "-", "_"))
}

// settings gives the variables that would start this daemon again, from any directory. The policy file is not among
// them: the data directory remembers it, and a reload may have changed it.
func settings(flags *pflag.FlagSet) map[string]string {
	given := map[string]string{}
	if token := os.Getenv("RATELORD_ADMIN_TOKEN"); token != "" {
		given["RATELORD_ADMIN_TOKEN"] = token
	}
	flags.VisitAll(func(f *pflag.Flag) {
		if !f.Changed || f.Name == "policies" {
			return
		}
		value := f.Value.String()
		switch v := f.Value.(type) {
		case pflag.SliceValue:
			value = strings.Join(v.GetSlice(), ",")
		case *sizeFlag:
			value = fmt.Sprint(int64(*v))
		case *ageFlag:
			value = time.Duration(*v).String()
		}
		if kind, _ := pflag.UnquoteUsage(f); value != "" && (kind == "file" || kind == "directory") {
			if absolute, err := filepath.Abs(value); err == nil {
				value = absolute
			}
		}
		given[variableOf(f)] = value
	})
	return given
}

func adminToken(file string) (string, error) {
	if file == "" {
		return strings.TrimSpace(os.Getenv("RATELORD_ADMIN_TOKEN")), nil
	}
	data, err := os.ReadFile(file)
	if err != nil {
		return "", fmt.Errorf("--admin-token-file: %w", err)
	}
	var token string
	for number, line := range text.Lines(data) {
		switch {
		case token != "":
			return "", fmt.Errorf("%s:%d: a second line follows the token; keep one, and begin a comment with #", file,
				number)
		case strings.ContainsFunc(line, func(c rune) bool { return c == utf8.RuneError || unicode.IsControl(c) }):
			return "", fmt.Errorf("%s:%d: the token is not plain text in UTF-8; make one with `openssl rand -hex 32`",
				file, number)
		}
		token = line
	}
	// A file's only line is the token even if it begins with #, as a generated password may.
	if whole := strings.TrimSpace(text.Decode(data)); token == "" && len(whole) >= 12 &&
		!strings.ContainsFunc(whole, unicode.IsSpace) {
		token = whole
	}
	if token == "" {
		return "", fmt.Errorf("%s is empty; make a token with `openssl rand -hex 32`", file)
	}
	return token, nil
}

// sizeFlag is bytes, written like 64MiB.
type sizeFlag int64

func (s *sizeFlag) Type() string   { return "size" }
func (s *sizeFlag) String() string { return humanize.IBytes(uint64(*s)) }

func (s *sizeFlag) Set(text string) error {
	bytes, err := humanize.ParseBytes(text)
	if err != nil || bytes > 1<<60 {
		return fmt.Errorf("%q is not a size such as 500MB or 2GiB", text)
	}
	*s = sizeFlag(bytes)
	return nil
}

// ageFlag is a duration that may also be written in days.
type ageFlag time.Duration

func (a *ageFlag) Type() string   { return "age" }
func (a *ageFlag) String() string { return fmt.Sprint(time.Duration(*a).Hours()/24, "d") }

func (a *ageFlag) Set(text string) error {
	age, err := time.ParseDuration(text)
	if number, inDays := strings.CutSuffix(text, "d"); inDays {
		var days uint64
		days, err = strconv.ParseUint(number, 10, 16)
		age = time.Duration(days) * 24 * time.Hour
	}
	if err != nil || age < 0 {
		return fmt.Errorf("%q is not an age such as 30d or 12h", text)
	}
	*a = ageFlag(age)
	return nil
}
