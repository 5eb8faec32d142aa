package daemon

import (
	"log/slog"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
)

// Config holds the flags of serve.
type Config struct {
	Version string
	Logger  *slog.Logger

	DataDir, CADir string
	Listen, Admin  string
	// Hosts is empty for those that the data directory last had.
	Hosts provider.Hosts

	// Policies names a file, or is api.DefaultPolicy for DefaultPolicies. Without it the one last used counts.
	Policies        string
	DefaultPolicies []byte
	Shadow          bool

	ConnectTo, UpstreamCA, UpstreamProxy string
	UpstreamTimeout                      time.Duration
	NoResend                             bool
	NoOwnCalls                           bool
	CacheBytes                           int64

	Sync, FailOpen bool
	Retain         time.Duration
	RetainBytes    int64

	Passwords     string
	RequireAccess bool
	// AdminToken reads the admin token, at the start and on each reload. It is nil if there is none.
	AdminToken                func() (string, error)
	TLSCert, TLSKey           string
	Advertise                 string
	AllowHosts, AllowNetworks []string

	Redis, Node string
	// DrainTime bounds a stop. A node of a fleet takes new connections for the first DrainDelay of it.
	DrainTime, DrainDelay time.Duration

	// Notify is the URL of a webhook, and Program how the commands in its messages and on the dashboard begin.
	Notify, Program string

	// Settings are the flags that were given, as the variables that would give them again. They stay in memory.
	Settings map[string]string

	// path is where the program was found at the start, and where a restart looks for it.
	path string
}
