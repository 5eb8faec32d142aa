package testenv

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/ratelord/ratelord/internal/util/filelock"
)

const binaryVar = "RATELORD_TEST_BINARY"

// Binary returns the path of ratelord: RATELORD_TEST_BINARY, or else a build of this checkout.
func Binary(t testing.TB) string {
	t.Helper()
	if path := os.Getenv(binaryVar); path != "" {
		return path
	}
	path, err := buildProduct()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

var buildProduct = sync.OnceValues(func() (string, error) {
	root, err := moduleRoot()
	if err != nil {
		return "", err
	}
	// `go test` reuses a result unless something that the test read has changed, so read every source directory.
	err = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && path != root &&
			slices.Contains([]string{".git", "bin", "dist", "node_modules"}, entry.Name()) {
			return fs.SkipDir
		}
		return err
	})
	if err != nil {
		return "", err
	}
	return build(root, "ratelord")
})

var buildFrozen = sync.OnceValues(func() (string, error) {
	root, err := moduleRoot()
	if err != nil {
		return "", err
	}
	return build(filepath.Join(root, "internal", "test", "frozen"), "frozen")
})

// Build compiles the main package of a directory, and returns the program's path.
func Build(t testing.TB, dir string) string {
	t.Helper()
	path, err := build(dir, filepath.Base(dir))
	if err != nil {
		t.Fatal(err)
	}
	return path
}

// build writes to bin/test, which all packages share: the go command does not link again what is up to date.
func build(dir, name string) (string, error) {
	root, err := moduleRoot()
	if err != nil {
		return "", err
	}
	path := filepath.Join(root, "bin", "test", name)
	if runtime.GOOS == "windows" {
		path += ".exe"
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return "", err
	}
	unlock, err := filelock.Lock(path + ".lock")
	if err != nil {
		return "", err
	}
	defer unlock()
	if out, err := exec.Command("go", "build", "-C", dir, "-buildvcs=false", "-o", path).CombinedOutput(); err != nil {
		return "", fmt.Errorf("build %s: %w\n%s", name, err, out)
	}
	return path, nil
}

var moduleRoot = sync.OnceValues(func() (string, error) {
	goMod, err := exec.Command("go", "env", "GOMOD").Output()
	return filepath.Dir(strings.TrimSpace(string(goMod))), err
})
