package certs

import (
	"crypto/sha1"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/ratelord/ratelord/internal/util/atomicfile"
)

// TrustAdvice tells the user of a client that rejects the CA what to do on this platform.
func TrustAdvice(dir string) string { return trustAdvice(dir, runtime.GOOS) }

func trustAdvice(dir, goos string) string {
	install := "`ratelord ca install " + dataDirFlag(dir) + "`"
	advice := "start it with `ratelord run -- CMD`, or have it trust " + Path(dir)
	if goos == "darwin" || goos == "windows" {
		return advice + "; here gh and other Go programs ask only the system's store, so run " + install
	}
	return advice + " (`ratelord env` prints the variables; " + install + " adds it to the system's store)"
}

// Install adds the CA to the system's trust store, in place of any that it added from this directory before.
// It runs the system's own tools, under sudo where they need it, and shows each command on log.
func Install(dir string, log io.Writer) error { return thisSystem(log).install(dir) }

// Uninstall undoes Install, even after a Rotate.
func Uninstall(dir string, log io.Writer) error { return thisSystem(log).uninstall(dir) }

// A system is a machine with a trust store.
type system struct {
	goos      string
	files     fs.FS
	needsSudo bool
	run       func(command []string) error
}

func thisSystem(log io.Writer) system {
	return system{goos: runtime.GOOS, files: os.DirFS("/"), needsSudo: os.Geteuid() > 0,
		run: func(command []string) error {
			fmt.Fprintln(log, "+", strings.Join(command, " "))
			cmd := exec.Command(command[0], command[1:]...)
			cmd.Stdin = os.Stdin
			cmd.Stdout = log
			cmd.Stderr = log
			return cmd.Run()
		}}
}

// installedPath holds a copy of what is in the store, since removing a certificate takes the certificate.
func installedPath(dir string) string { return filepath.Join(dir, "ca-installed.pem") }

func (s system) install(dir string) error {
	ca, err := readCertificate(Path(dir))
	if err != nil {
		return fmt.Errorf("read the CA: %w", err)
	}
	file, remove, err := plainCopy(Path(dir), ca)
	if err != nil {
		return err
	}
	defer remove()
	add, _, err := s.commands(file, ca)
	if err != nil {
		return err
	}
	if old, err := readCertificate(installedPath(dir)); err == nil && !old.Equal(ca) {
		if err := s.uninstall(dir); err != nil {
			return fmt.Errorf("remove the previous CA: %w; if it has gone already, delete %s", err, installedPath(dir))
		}
	}
	if err := s.runAll(add); err != nil {
		return err
	}
	// A directory that takes no copy takes no rotation either, and uninstall then finds ca.pem itself.
	_ = atomicfile.Write(installedPath(dir), encodeCertificate(ca.Raw), 0o644)
	return nil
}

func (s system) uninstall(dir string) error {
	file := installedPath(dir)
	ca, err := readCertificate(file)
	recorded := !errors.Is(err, fs.ErrNotExist)
	if !recorded {
		file = Path(dir)
		ca, err = readCertificate(file)
	}
	if err != nil {
		return fmt.Errorf("read the CA: %w; pass the --data-dir from which it was installed", err)
	}
	_, remove, err := s.commands(file, ca)
	if err != nil {
		return err
	}
	if err := s.runAll(remove); err != nil || !recorded {
		return err
	}
	return os.Remove(file)
}

func (s system) runAll(commands [][]string) error {
	for _, command := range commands {
		if s.needsSudo {
			command = slices.Concat([]string{"sudo"}, command)
		}
		if err := s.run(command); err != nil {
			return fmt.Errorf("%s: %w; changing the trust store takes an administrator's rights, which "+
				"`ratelord run` does without", strings.Join(command, " "), err)
		}
	}
	return nil
}

var linuxStores = []struct {
	anchors string
	refresh []string
}{
	{"etc/pki/ca-trust/source/anchors", []string{"update-ca-trust", "extract"}},       // Fedora, RHEL, Amazon Linux
	{"etc/ca-certificates/trust-source/anchors", []string{"trust", "extract-compat"}}, // Arch
	{"etc/pki/trust/anchors", []string{"update-ca-certificates"}},                     // SUSE
	{"usr/local/share/ca-certificates", []string{"update-ca-certificates"}},           // Debian, Ubuntu, Alpine
}

// commands returns what adds a certificate file to the store, and what removes it.
func (s system) commands(file string, ca *x509.Certificate) (add, remove [][]string, err error) {
	if file, err = filepath.Abs(file); err != nil {
		return nil, nil, err
	}
	thumbprint := fmt.Sprintf("%X", sha1.Sum(ca.Raw)) // the stores' own name for a certificate
	switch s.goos {
	case "darwin":
		const keychain = "/Library/Keychains/System.keychain"
		return [][]string{{"security", "add-trusted-cert", "-d", "-r", "trustRoot", "-p", "ssl", "-k", keychain, file}},
			[][]string{{"security", "remove-trusted-cert", "-d", file},
				{"security", "delete-certificate", "-Z", thumbprint, keychain}}, nil
	case "windows":
		return [][]string{{"certutil", "-user", "-addstore", "Root", file}},
			[][]string{{"certutil", "-user", "-delstore", "Root", thumbprint}}, nil
	}
	for _, store := range linuxStores {
		if _, err := fs.Stat(s.files, store.anchors); err == nil {
			anchor := path.Join("/", store.anchors, "ratelord-"+thumbprint[:16]+".crt")
			return [][]string{{"install", "-m", "0644", file, anchor}, store.refresh},
				[][]string{{"rm", "-f", anchor}, store.refresh}, nil
		}
	}
	return nil, nil, fmt.Errorf("found no known trust store: install the ca-certificates package, or add "+
		"%s to the store by hand", file)
}
