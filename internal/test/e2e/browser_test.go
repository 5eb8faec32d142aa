package e2e

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/test/testenv"
)

// A browser is one tab of headless Chromium, driven by the DevTools protocol over a pipe.
type browser struct {
	t       *testing.T
	in, out *os.File
	answers *bufio.Reader
	tab     string
	lastID  int
	// complaints are uncaught exceptions and errors on the console, such as breaches of the content security policy.
	complaints []string
}

type devtoolsParams = map[string]any

func startBrowser(t *testing.T) *browser {
	t.Helper()
	profile, err := os.MkdirTemp("", "chromium") // t.TempDir fails the test if a child process is slow to leave it
	if err != nil {
		t.Fatal(err)
	}
	cmd := exec.Command(testenv.Need(t, "chromium"), "--headless", "--disable-gpu", "--disable-quic", "--no-first-run",
		"--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-proxy-server", "--hide-scrollbars",
		"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--remote-debugging-pipe", "--user-data-dir="+profile)
	if os.Geteuid() == 0 {
		cmd.Args = append(cmd.Args, "--no-sandbox")
	}
	pipe := func() (read, write *os.File) {
		read, write, err := os.Pipe()
		if err != nil {
			t.Fatal(err)
		}
		return read, write
	}
	theirIn, in := pipe()
	out, theirOut := pipe()
	cmd.ExtraFiles = []*os.File{theirIn, theirOut}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	theirIn.Close()
	theirOut.Close()
	t.Cleanup(func() {
		in.Close() // Chromium quits when its pipe closes
		defer time.AfterFunc(10*time.Second, func() { _ = cmd.Process.Kill() }).Stop()
		_ = cmd.Wait()
		out.Close()
		os.RemoveAll(profile)
	})

	b := &browser{t: t, in: in, out: out, answers: bufio.NewReader(out)}
	var tab struct{ TargetID, SessionID string }
	b.call("Target.createTarget", devtoolsParams{"url": "about:blank"}, &tab)
	b.call("Target.attachToTarget", devtoolsParams{"targetId": tab.TargetID, "flatten": true}, &tab)
	b.tab = tab.SessionID
	b.call("Runtime.enable", nil, nil)
	b.call("Log.enable", nil, nil)
	b.call("Emulation.setFocusEmulationEnabled", devtoolsParams{"enabled": true}, nil)
	return b
}

func (b *browser) call(method string, params devtoolsParams, result any) {
	b.t.Helper()
	check := func(err error) {
		b.t.Helper()
		if err != nil {
			b.t.Fatalf("%s: %v", method, err)
		}
	}
	b.lastID++
	request, err := json.Marshal(struct {
		ID      int            `json:"id"`
		Method  string         `json:"method"`
		Params  devtoolsParams `json:"params,omitempty"`
		Session string         `json:"sessionId,omitempty"`
	}{b.lastID, method, params, b.tab})
	check(err)
	_, err = b.in.Write(append(request, 0))
	check(err)
	check(b.out.SetReadDeadline(time.Now().Add(2 * time.Minute)))
	for {
		line, err := b.answers.ReadBytes(0)
		check(err)
		var message struct {
			ID            int
			Method        string
			Params        struct{ Entry struct{ Level string } }
			Result, Error json.RawMessage
		}
		check(json.Unmarshal(line[:len(line)-1], &message))
		if message.Method == "Runtime.exceptionThrown" || message.Params.Entry.Level == "error" {
			b.complaints = append(b.complaints, string(line))
		}
		if message.ID != b.lastID {
			continue
		}
		if message.Error != nil {
			b.t.Fatalf("%s: %s", method, message.Error)
		}
		if result != nil {
			check(json.Unmarshal(message.Result, result))
		}
		return
	}
}

// holds reports whether a JavaScript expression is true. One that throws is not.
func (b *browser) holds(expression string) bool {
	b.t.Helper()
	var answer struct{ Result struct{ Value bool } }
	b.call("Runtime.evaluate", devtoolsParams{"expression": "Boolean(" + expression + ")"}, &answer)
	return answer.Result.Value
}

func (b *browser) await(expression string) {
	b.t.Helper()
	met := false
	defer func() {
		if !met {
			b.t.Logf("the page reads:\n%.3000s\n%q", b.text("body"), b.complaints)
		}
	}()
	testenv.Eventually(b.t, expression, func() bool { return b.holds(expression) })
	met = true
}

// awaitText waits until the first element that matches the selector is visible and shows the text.
func (b *browser) awaitText(selector, text string) {
	b.t.Helper()
	b.await(fmt.Sprintf("(e => e.checkVisibility() && e.innerText.includes(%q))(document.querySelector(%q))", text, selector))
}

func (b *browser) press(key string) {
	b.t.Helper()
	code := map[string]int{"Tab": 9, "Enter": 13, "Escape": 27, "End": 35, "ArrowDown": 40}[key]
	for _, phase := range []string{"rawKeyDown", "keyUp"} {
		b.call("Input.dispatchKeyEvent", devtoolsParams{"type": phase, "key": key, "windowsVirtualKeyCode": code}, nil)
	}
}

// look sets the screen, and leaves a screenshot for `go test -artifacts`.
func (b *browser) look(name, scheme string, width, height int) {
	b.t.Helper()
	b.call("Emulation.setDeviceMetricsOverride", devtoolsParams{"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false}, nil)
	b.call("Emulation.setEmulatedMedia", devtoolsParams{"features": []devtoolsParams{{"name": "prefers-color-scheme", "value": scheme}}}, nil)
	var shot struct{ Data []byte }
	b.call("Page.captureScreenshot", nil, &shot)
	if err := os.WriteFile(filepath.Join(b.t.ArtifactDir(), name+".png"), shot.Data, 0o600); err != nil {
		b.t.Fatal(err)
	}
}

func (b *browser) click(selector string) {
	b.t.Helper()
	b.await(fmt.Sprintf("document.querySelector(%q).click() ?? true", selector))
}

// fill types text over what a field holds.
func (b *browser) fill(selector, text string) {
	b.t.Helper()
	b.await(fmt.Sprintf("(e => (e.focus(), e.select(), e == document.activeElement))(document.querySelector(%q))", selector))
	b.call("Input.insertText", devtoolsParams{"text": text}, nil)
}

func (b *browser) text(selector string) string {
	b.t.Helper()
	var answer struct{ Result struct{ Value string } }
	expression := fmt.Sprintf("document.querySelector(%q).innerText", selector)
	b.call("Runtime.evaluate", devtoolsParams{"expression": expression}, &answer)
	return answer.Result.Value
}

func (b *browser) noComplaints() {
	b.t.Helper()
	if len(b.complaints) > 0 {
		b.t.Errorf("the browser complained: %q", b.complaints)
	}
}
