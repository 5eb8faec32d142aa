package launch

import (
	"cmp"
	"encoding/json"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/ratelord/ratelord/internal/cli/clientenv"
)

// suitClaudeCode drops the one variable of which Claude Code warns, and warns of its settings where they would undo
// ours.
func suitClaudeCode(vars []clientenv.Var, notes io.Writer) []clientenv.Var {
	home, _ := os.UserHomeDir()
	files := []string{
		filepath.Join(cmp.Or(os.Getenv("CLAUDE_CONFIG_DIR"), filepath.Join(home, ".claude")), "settings.json"),
		filepath.Join(".claude", "settings.json"), filepath.Join(".claude", "settings.local.json"),
	}
	for _, file := range files {
		var settings struct{ Env map[string]json.RawMessage }
		data, _ := os.ReadFile(file) // most are missing
		if json.Unmarshal(data, &settings) == nil &&
			len(settings.Env["HTTPS_PROXY"])+len(settings.Env["https_proxy"]) > 0 {
			say(notes, "warning: %s sets HTTPS_PROXY, so this run's name and cap will not count; "+
				"take it out of `env` there", file)
		}
	}
	return slices.DeleteFunc(vars, func(v clientenv.Var) bool { return v.Name == "BUN_OPTIONS" })
}
