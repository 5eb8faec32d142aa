package sim

import (
	"bytes"
	"embed"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"gopkg.in/yaml.v3"

	"github.com/ratelord/ratelord/internal/util/text"
)

//go:embed scenarios/*.yaml
var shipped embed.FS

// Shipped lists the scenarios that are built in.
func Shipped() (names []string) {
	files, _ := shipped.ReadDir("scenarios") // embedded, so it cannot fail
	for _, f := range files {
		names = append(names, strings.TrimSuffix(f.Name(), ".yaml"))
	}
	return names
}

// expand replaces each directory among names with the scenario files in it.
func expand(names []string) (files []string, err error) {
	for _, name := range names {
		entries, err := os.ReadDir(name)
		if err != nil || slices.Contains(Shipped(), name) {
			files = append(files, name) // Load says what is wrong with it, if anything
			continue
		}
		before := len(files)
		for _, e := range entries {
			ext := strings.ToLower(filepath.Ext(e.Name()))
			if (ext == ".yaml" || ext == ".yml") && !e.IsDir() && !strings.HasPrefix(e.Name(), ".") {
				files = append(files, filepath.Join(name, e.Name()))
			}
		}
		if len(files) == before {
			return nil, fmt.Errorf("the directory %s has no .yaml file", name)
		}
	}
	return files, nil
}

// Load reads a built-in scenario by name, or else a file.
func Load(name string) (*Scenario, error) {
	data, err := shipped.ReadFile("scenarios/" + name + ".yaml")
	if err != nil {
		data, err = os.ReadFile(name)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s is neither a file nor one of the built-in scenarios: %s", name,
			strings.Join(Shipped(), ", "))
	} else if err != nil {
		return nil, err
	}
	s, err := parse(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w\n`ratelord simulate --help` shows the format", name, err)
	}
	return s, nil
}

// unknownField is the decoder's wording, which names Go types.
var unknownField = regexp.MustCompile(`field (\S+) not found in type [\w.]+`)

func parse(data []byte) (*Scenario, error) {
	data = []byte(text.Decode(data))
	var root yaml.Node
	if err := yaml.Unmarshal(data, &root); err != nil {
		return nil, err
	}
	if err := checkValues("", &root); err != nil {
		return nil, err
	}
	s, dec := newScenario(), yaml.NewDecoder(bytes.NewReader(data))
	if given := new(Scenario); root.Decode(given) == nil && given.Model != nil {
		s.Window = time.Minute
	}
	dec.KnownFields(true)
	err := dec.Decode(s)
	if mistakes, ok := errors.AsType[*yaml.TypeError](err); ok {
		return nil, errors.New(unknownField.ReplaceAllString(strings.Join(mistakes.Errors, "; "), "unknown key $1"))
	} else if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if next := (yaml.Node{}); dec.Decode(&next) == nil && len(next.Content) > 0 && len(next.Content[0].Content) > 0 {
		return nil, fmt.Errorf("line %d: a second scenario begins; give each a file of its own", next.Line)
	}
	return s, s.Check()
}

var (
	wholeKeys = []string{"limit", "windows", "warmup", "workers", "calls", "calls_max", "runs", "copies", "repeats",
		"costs",
		"requests", "input_tokens", "output_tokens"}
	// misleading matches what YAML reads otherwise than people do: 5.000 as five, and 010 as eight.
	misleading = regexp.MustCompile(`^\+?([1-9]\d{0,2}\.\d{3}|0\d+)$`)
)

// checkValues refuses the values under a key that would be misread or rounded in silence.
func checkValues(key string, n *yaml.Node) error {
	if strings.ContainsRune(n.Value, utf8.RuneError) {
		return fmt.Errorf("line %d: %.40q is in an encoding that cannot be told; save the file as UTF-8", n.Line,
			n.Value)
	}
	if n.Kind == yaml.ScalarNode && slices.Contains(wholeKeys, key) {
		var value float64
		if n.Decode(&value) != nil || value != math.Trunc(value) || misleading.MatchString(n.Value) {
			return fmt.Errorf("line %d: %s is %.40q; write a whole number in plain digits without quotes, such as 5000",
				n.Line, key, n.Value)
		}
	}
	for i, child := range n.Content {
		if n.Kind == yaml.MappingNode && i%2 == 0 {
			if i > 0 && child.Tag == "!!int" { // {calls: 1,500} is calls: 1 and a key 500
				return fmt.Errorf("line %d: %s has a comma in its number; write 1500 or 0.5", child.Line, key)
			}
			key = child.Value
		} else if err := checkValues(key, child); err != nil {
			return err
		}
	}
	return nil
}
