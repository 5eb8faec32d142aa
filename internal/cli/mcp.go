package cli

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"os"

	"github.com/spf13/cobra"

	"github.com/ratelord/ratelord/internal/cli/budget"
	"github.com/ratelord/ratelord/internal/cli/clientenv"
	"github.com/ratelord/ratelord/internal/cli/launch"
	"github.com/ratelord/ratelord/internal/cli/mcp"
	"github.com/ratelord/ratelord/internal/report"
	"github.com/ratelord/ratelord/internal/schema/api"
)

func newMCP(a *app) *cobra.Command {
	var agent string
	server := mcp.Server{
		Version: version,
		Status:  func(ctx context.Context) (*api.Status, error) { return launch.Status(ctx, a.daemon()) },
		// Opening the ledger without a daemon, as `explain` does, could keep one from starting.
		Explain: func(ctx context.Context, id string) (explanation *report.Explanation, err error) {
			err = a.daemon().Call(ctx, http.MethodGet, "/explain/"+url.PathEscape(id), nil, &explanation)
			return explanation, err
		},
	}
	cmd := &cobra.Command{
		Use:   "mcp",
		Short: "Let a coding agent read its budget, as an MCP server on stdio",
		Long: `Serve three tools over the Model Context Protocol: budget, fits and explain. None changes anything.

Under run it answers for the run's agent, if the host passes its variables on. --agent names the agent
where it does not; give --data-dir too, if that is not the default.`,
		Example: "  claude mcp add --transport stdio ratelord -- ratelord mcp",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			// A host's settings outlast any one run, whose requests go by its own name.
			server.Caller = callerOf(cmp.Or(os.Getenv(clientenv.AgentVar), agent))
			return server.Serve(cmd.Context())
		},
	}
	whoseFlag(cmd, &agent)
	return cmd
}

func whoseFlag(cmd *cobra.Command, agent *string) {
	cmd.Flags().StringVar(agent, "agent", os.Getenv(clientenv.AgentVar),
		"`name` of the agent to answer for, which run and env set")
}

// callerOf adds to an agent's name the run that this process is part of, if that has a cap.
func callerOf(agent string) budget.Caller {
	run, limit := clientenv.CappedRun(os.Getenv)
	return budget.Caller{Agent: agent, Run: run, RunCap: limit}
}
