package certs

import (
	"crypto/sha1"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

// fakeSystem has the given directory, and only notes the commands that it is asked to run.
func fakeSystem(goos, directory string, ran *[]string) system {
	return system{goos: goos, files: fstest.MapFS{directory: {Mode: fs.ModeDir}}, run: func(command []string) error {
		*ran = append(*ran, strings.Join(command, " "))
		return nil
	}}
}

func thumbprint(dir string) string {
	return fmt.Sprintf("%X", sha1.Sum(must(readCertificate(Path(dir))).Raw))
}

func TestInstallAndUninstallOnEachSystem(t *testing.T) {
	linux := func(refresh string) []string {
		return []string{"install -m 0644 CA ANCHOR", refresh, "rm -f ANCHOR", refresh}
	}
	for _, c := range []struct {
		goos, directory string
		want            []string
	}{
		{"linux", "usr/local/share/ca-certificates", linux("update-ca-certificates")},
		{"linux", "etc/pki/ca-trust/source/anchors", linux("update-ca-trust extract")},
		{"linux", "etc/ca-certificates/trust-source/anchors", linux("trust extract-compat")},
		{"linux", "etc/pki/trust/anchors", linux("update-ca-certificates")},
		{"darwin", "Library", []string{
			"security add-trusted-cert -d -r trustRoot -p ssl -k /Library/Keychains/System.keychain CA",
			"security remove-trusted-cert -d COPY", "security delete-certificate -Z THUMB /Library/Keychains/System.keychain"}},
		{"windows", "Windows", []string{"certutil -user -addstore Root CA", "certutil -user -delstore Root THUMB"}},
	} {
		dir := t.TempDir()
		must(Open(dir, github))
		var ran []string
		s := fakeSystem(c.goos, c.directory, &ran)
		check(s.install(dir))
		check(s.uninstall(dir))
		want := strings.NewReplacer("CA", Path(dir), "COPY", installedPath(dir), "THUMB", thumbprint(dir),
			"ANCHOR", "/"+c.directory+"/ratelord-"+thumbprint(dir)[:16]+".crt").Replace(strings.Join(c.want, "\n"))
		if got := strings.Join(ran, "\n"); got != want {
			t.Errorf("ran\n%s\nwant\n%s", got, want)
		}
	}
}

func TestInstallAfterRotateRemovesTheOldCA(t *testing.T) {
	dir := t.TempDir()
	must(Open(dir, github))
	var ran []string
	s := fakeSystem("windows", "Windows", &ran)
	check(s.install(dir))
	old := thumbprint(dir)
	check(Rotate(dir, github))
	check(Rotate(dir, github))
	check(s.install(dir))
	if want := []string{"certutil -user -delstore Root " + old, "certutil -user -addstore Root " + Path(dir)}; !slices.Equal(ran[1:], want) {
		t.Errorf("ran %q, want %q", ran[1:], want)
	}
}

func TestInstallFailuresNameTheFix(t *testing.T) {
	dir := t.TempDir()
	s := fakeSystem("linux", "usr/local/share/ca-certificates", new([]string))
	wantError(t, s.uninstall(dir), "--data-dir")
	must(Open(dir, github))
	wantError(t, fakeSystem("linux", "etc", new([]string)).install(dir), "ca-certificates package")
	s.needsSudo, s.run = true, func([]string) error { return errors.New("exit status 1") }
	wantError(t, s.install(dir), "sudo install", "administrator")
}

func TestTrustAdviceFitsThePlatform(t *testing.T) {
	for goos, want := range map[string]string{"linux": "ratelord env", "darwin": "only the system's store", "windows": "only the system's store"} {
		if got := trustAdvice("data", goos); !strings.Contains(got, want) || !strings.Contains(got, Path("data")) {
			t.Errorf("%s: %s", goos, got)
		}
	}
}
