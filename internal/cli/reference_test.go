package cli

import (
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

var update = flag.Bool("update", false, "write docs/commands.md anew")

// writeReference leaves out a command's long help, which the other pages say at more length.
func writeReference(page *strings.Builder, cmd *cobra.Command) {
	if cmd.HasParent() {
		path := strings.TrimPrefix(cmd.CommandPath(), "ratelord ")
		fmt.Fprintf(page, "\n## %s\n\n`%s`: %s.\n", path, strings.TrimSuffix(cmd.UseLine(), " [flags]"), cmd.Short)
	}
	gap := "\n"
	cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
		if f.Hidden || f.Usage == "print JSON" || f.Name == "help" {
			return
		}
		value, usage := pflag.UnquoteUsage(f)
		// The data directory's default is this machine's.
		if f.Name != "data-dir" && !strings.Contains(" false 0 0s [] ", " "+f.DefValue+" ") && f.DefValue != "" {
			usage += " (default " + f.DefValue + ")"
		}
		fmt.Fprintf(page, "%s- `%s`: %s\n", gap, strings.TrimSpace("--"+f.Name+" "+value), usage)
		gap = ""
	})
	for _, member := range cmd.Commands() {
		if !member.Hidden {
			writeReference(page, member)
		}
	}
}

func TestTheReferenceIsThatOfTheCode(t *testing.T) {
	const path = "../../docs/commands.md"
	var page strings.Builder
	page.WriteString("# Commands\n\nThis page is made from the code, and `--help` says more. " +
		"Every command that reports takes `--json`, and all take these:\n")
	writeReference(&page, newRoot(&app{}))
	if *update {
		if err := os.WriteFile(path, []byte(page.String()), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if stored, _ := os.ReadFile(path); string(stored) != page.String() {
		t.Error("docs/commands.md is out of date: run `go test ./internal/cli -run Reference -update`")
	}
}
