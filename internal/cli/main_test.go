package cli

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"ratelord": func() {
		defaults, err := os.ReadFile(os.Getenv("DEFAULT_POLICIES"))
		if err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
		os.Exit(Main(os.Args[1:], defaults))
	}})
}

// runScripts runs the scripts in dir. In them $DEFAULT_POLICIES is the project's policies.yaml, and the data
// directory is $WORK/data.
func runScripts(t *testing.T, dir string) {
	defaults, err := filepath.Abs("../../policies.yaml")
	if err != nil {
		t.Fatal(err)
	}
	testscript.Run(t, testscript.Params{Dir: dir, Setup: func(env *testscript.Env) error {
		env.Setenv("DEFAULT_POLICIES", defaults)
		env.Setenv("RATELORD_DATA_DIR", filepath.Join(env.WorkDir, "data"))
		return nil
	}})
}
