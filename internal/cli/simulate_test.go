package cli

import "testing"

func TestSimulateCommand(t *testing.T) { runScripts(t, "testdata/simulate") }
