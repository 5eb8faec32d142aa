// Package cli is the command line, a file for each command.
package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"

	"github.com/spf13/cobra"

	"github.com/ratelord/ratelord/internal/daemon/adminclient"
	"github.com/ratelord/ratelord/internal/util/text"
)

// app is what every command shares.
type app struct {
	defaultPolicies []byte
	dataDir, server string
	client          *adminclient.Client
}

func (a *app) daemon() *adminclient.Client {
	if a.client == nil {
		return adminclient.New(a.dataDir)
	}
	return a.client
}

// program is how a command for this daemon begins, in any shell of this user.
func (a *app) program() string {
	if a.server != "" {
		return "ratelord --server " + text.ShellWord(a.client.String())
	}
	if a.dataDir == defaultDataDir() && os.Getenv("RATELORD_DATA_DIR") == "" {
		return "ratelord"
	}
	dir, err := filepath.Abs(a.dataDir)
	if err != nil {
		dir = a.dataDir
	}
	return "ratelord --data-dir " + text.ShellWord(dir)
}

// usageError is a mistake in the command line: exit code 2.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// exitCode ends the program with that code and no further message.
type exitCode int

func (c exitCode) Error() string { return fmt.Sprint("exit code ", int(c)) }

// Main runs the command line and returns the exit code.
func Main(args []string, defaultPolicies []byte) int {
	a := &app{defaultPolicies: defaultPolicies}
	root := newRoot(a)
	root.SetArgs(args)
	started := false
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		if err := errors.Join(cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups()); err != nil {
			return err
		}
		started = true
		return a.findDaemon(cmd)
	}
	cmd, err := root.ExecuteContextC(context.Background())
	if err == nil {
		return 0
	}
	if code, ok := errors.AsType[exitCode](err); ok {
		return int(code)
	}
	fmt.Fprintln(root.ErrOrStderr(), "ratelord:", err)
	if _, ok := errors.AsType[usageError](err); ok || !started {
		fmt.Fprintf(root.ErrOrStderr(), "See `%s --help`.\n", cmd.CommandPath())
		return 2
	}
	return 1
}

func newRoot(a *app) *cobra.Command {
	root := &cobra.Command{
		Use:           "ratelord",
		Short:         "A proxy that shares API rate limits and budgets among agents, bots and CI jobs",
		Example:       "  ratelord demo\n  ratelord run --agent triage -- gh issue list\n  ratelord status",
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.PersistentFlags().StringVar(&a.dataDir, "data-dir", defaultDataDir(),
		"`directory` of the CA, keys, socket and ledger")
	root.PersistentFlags().StringVar(&a.server, "server", "",
		"`URL` of a daemon's admin port, or set RATELORD_SERVER; the secret is in RATELORD_SECRET")
	section := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title})
		for _, cmd := range commands {
			cmd.GroupID = title
			root.AddCommand(cmd)
		}
	}
	section("Run it:", newDemo(a), newRun(a), newEnv(a), newServe(a), newRestart(a), newStop(a))
	section("See what it does:", newStatus(a), newReport(a), newEvents(a), newExplain(a), newDoctor(a), newMCP(a))
	section("Step in:", newPause(a), newLimit(a), newResume(a), newBackOffs(a), newReservations(a))
	section("Set it up:", newHosts(a), newPolicy(a), newReload(a), newSimulate(a), newReplay(a), newIdentity(a),
		newAccess(a), newCA(a))
	root.AddCommand(newVersion(), newRelay(a))
	addVersionFlag(root)
	return root
}

// group makes a command that only holds others, and treats an unknown one as wrong usage.
func group(use, short string, members ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() }}
	cmd.AddCommand(members...)
	return cmd
}

func defaultDataDir() string {
	if dir := os.Getenv("RATELORD_DATA_DIR"); dir != "" {
		return dir
	}
	if dir := os.Getenv("XDG_STATE_HOME"); dir != "" {
		return filepath.Join(dir, "ratelord")
	}
	if runtime.GOOS == "darwin" || runtime.GOOS == "windows" {
		if dir, err := os.UserConfigDir(); err == nil {
			return filepath.Join(dir, "ratelord")
		}
	}
	home, _ := os.UserHomeDir() // without a home, the working directory serves
	return filepath.Join(home, ".local", "state", "ratelord")
}

func printJSON(w io.Writer, v any) error {
	enc := json.NewEncoder(w)
	enc.SetIndent("", "  ")
	return enc.Encode(v)
}
