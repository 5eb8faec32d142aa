package rules

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/util/atomicfile"
)

// A file is a policy file as it was read. The built-in policy has no path.
type file struct {
	path string
	set  *policy.Set
}

func (f file) String() string { return cmp.Or(f.path, "the default policy") }

// load takes a path, or api.DefaultPolicy or "" for the built-in policy.
func load(path string, builtIn []byte) (file, error) {
	if path == "" || path == api.DefaultPolicy {
		set, err := policy.Parse("policies.yaml", builtIn)
		return file{set: set}, err
	}
	set, err := policy.LoadOver(path, builtIn)
	return file{path, set}, err
}

// A lastFile is where a data directory notes the path of the policy file that it last had.
type lastFile string

func lastFileOf(dataDir string) lastFile { return lastFile(filepath.Join(dataDir, "policy-file")) }

func (l lastFile) read() (path string, err error) {
	data, err := os.ReadFile(string(l))
	if errors.Is(err, fs.ErrNotExist) || !isDir(filepath.Dir(string(l))) {
		return "", nil
	}
	return strings.TrimRight(string(data), "\r\n"), err
}

// write leaves the note alone for a pipe, as from `--policies <(...)`, which cannot be read twice.
func (l lastFile) write(path string) error {
	if path == "" {
		if err := os.Remove(string(l)); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	}
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() || path == "/dev/stdin" ||
		strings.HasPrefix(path, "/dev/fd/") {
		return err
	}
	path, err := filepath.Abs(path)
	if err != nil {
		return err
	}
	return atomicfile.Write(string(l), []byte(path+"\n"), 0o600)
}

// open loads the file that was named or, without one, the one last used.
func (l lastFile) open(named string, builtIn []byte) (file, error) {
	if named != "" {
		return load(named, builtIn)
	}
	path, err := l.read()
	if err != nil {
		return file{}, fmt.Errorf("finding the policy file last used: %w; name one with --policies", err)
	}
	f, err := load(path, builtIn)
	if err != nil && path != "" {
		return f, fmt.Errorf("%w\n%s is the policy file that this data directory last had, and it cannot be used. "+
			"Mend it, name another with "+
			"--policies FILE, or go back to the built-in policy with --policies default (for `run`: "+
			"RATELORD_POLICIES=default)", err, path)
	}
	return f, err
}
