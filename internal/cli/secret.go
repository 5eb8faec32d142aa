package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/util/text"
)

// largestSecret is several times the size of an App's private key, even in UTF-32.
const largestSecret = 64 << 10

// readToken returns the one token in a file, or "". It may stand as in a .env file: NAME="TOKEN" # a comment.
func readToken(cmd *cobra.Command, source, path string) (string, error) {
	data, err := readSecretFile(cmd, source, path)
	token, first := "", 0
	for n, line := range text.Lines(data) {
		if first > 0 {
			return "", fmt.Errorf("%s holds more than a token, on lines %d and %d: keep one, or "+
				"begin the others with #", source, first, n)
		}
		if i := strings.IndexByte(line, '#'); i > 0 && strings.ContainsAny(line[i-1:i], " \t") {
			line = line[:i]
		}
		if _, value, _ := strings.Cut(line, "="); strings.Trim(value, "= \t") != "" {
			line = value
		}
		token, first = strings.Trim(line, " \t\"'“”‘’"), n
	}
	return token, err
}

// readPrivateKey returns a PEM file's text, less the indentation, blank lines and escaped line ends that it gains
// on its way through editors and secret stores.
func readPrivateKey(cmd *cobra.Command, source, path string) (string, error) {
	data, err := readSecretFile(cmd, source, path)
	var key strings.Builder
	for _, line := range text.Lines(data) {
		key.WriteString(strings.ReplaceAll(strings.Trim(line, `"'`), `\n`, "\n") + "\n")
	}
	return key.String(), err
}

// readSecretFile reads a file, or standard input for "-".
func readSecretFile(cmd *cobra.Command, source, path string) ([]byte, error) {
	in := cmd.InOrStdin()
	if path != "-" {
		file, err := os.Open(path)
		if err != nil { // the path may be the secret itself, given in the wrong place
			if strings.Contains(path, "PRIVATE KEY") {
				path = "[redacted]"
			}
			return nil, fmt.Errorf("%s: cannot open %q: %w", source, provider.Redact(path), errors.Unwrap(err))
		}
		defer file.Close()
		in = file
	} else if file, ok := in.(*os.File); ok && term.IsTerminal(int(file.Fd())) {
		return promptForSecret(cmd.Context(), int(file.Fd()), cmd.ErrOrStderr())
	}
	secret, err := io.ReadAll(io.LimitReader(in, largestSecret+1))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", source, err)
	}
	if len(secret) > largestSecret {
		return nil, fmt.Errorf("%s holds over %d KiB, which is no token or key", source, largestSecret>>10)
	}
	return secret, nil
}

// promptForSecret reads a line without echo, and gives the terminal its echo back on Ctrl-C too.
func promptForSecret(ctx context.Context, terminal int, prompt io.Writer) ([]byte, error) {
	state, err := term.GetState(terminal)
	if err != nil {
		return nil, err
	}
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt)
	defer stop()
	fmt.Fprint(prompt, "Token (not shown): ")
	defer fmt.Fprintln(prompt)
	var line []byte
	read := make(chan error, 1)
	go func() {
		var err error
		line, err = term.ReadPassword(terminal)
		read <- err
	}()
	select {
	case err := <-read:
		return line, err
	case <-ctx.Done():
		return nil, cmp.Or[error](term.Restore(terminal, state), exitCode(1))
	}
}
