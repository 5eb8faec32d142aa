package policy

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// failer is what testing.TB and rapid.T share.
type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

func parse(t failer, file string) *Set {
	t.Helper()
	s, err := Parse("p.yaml", []byte(file))
	if err != nil {
		t.Fatalf("%v\nin:\n%s", err, file)
	}
	return s
}

func fullFile(t testing.TB) string {
	data, err := os.ReadFile("testdata/full.yaml")
	if err != nil {
		t.Fatal(err)
	}
	return strings.ReplaceAll(string(data), "\r\n", "\n")
}

// oneRule is a file whose only rule, on line 2, has these keys besides its name.
func oneRule(keys string) string {
	return "policies:\n- {id: p, scope: global, rules: [{name: r, " + keys + "}]}\n"
}

func TestTheDocumentedExamplesLoad(t *testing.T) {
	page, err := os.ReadFile("../../docs/policies.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{"budgets", "apis", "identities"} {
		more, err := os.ReadFile("../../docs/" + name + ".md")
		if err != nil {
			t.Fatal(err)
		}
		page = append(page, more...)
	}
	examples := strings.Split(string(page), "```yaml")[1:]
	if len(examples) == 0 {
		t.Error("the page has no example")
	}
	for _, example := range examples {
		example, _, _ = strings.Cut(example, "```")
		if s, err := ParseOver("p.yaml", []byte(example), releasedDefault(t)); err != nil || s.Warnings != nil {
			t.Errorf("%v, %+v in:%s", err, s, example)
		}
	}
	for _, name := range Names() {
		if !strings.Contains(string(page), "`"+name+"`") {
			t.Errorf("the page does not explain %s", name)
		}
	}
}

func TestSections(t *testing.T) {
	s := parse(t, fullFile(t))
	secondary := defaultSecondary
	secondary.InFlight = 50
	for name, c := range map[string]struct{ got, want any }{
		"listed agent":       {s.Agent("ci-7"), Agent{"ci", "dev", 10, event.Normal, event.Normal}},
		"prod's priority":    {s.Agent("release"), Agent{"prod", "", 100, event.High, event.High}},
		"unlisted agent":     {s.Agent("dependabotb"), Agent{"", "", 0, event.Normal, event.High}},
		"capped urgency":     {s.Urgency("ci-7", event.High), event.Normal},
		"capped default":     {s.Urgency("dependabot[bot]", 0), event.Background},
		"default urgency":    {s.Urgency("release", 0), event.High},
		"asked urgency":      {s.Urgency("release", event.Background), event.Background},
		"workload":           {s.Workload("search_hydrate"), map[string]float64{"search": 1, "core": 30}},
		"unlisted workload":  {s.Workload("other") == nil, true},
		"identity":           {s.Identity("bot-1"), Identity{"acme", []string{"app", "spare"}}},
		"unlisted identity":  {s.Identity("app"), Identity{}},
		"secondary":          {s.Secondary, secondary},
		"secondary, absent":  {parse(t, "policies: []").Secondary, defaultSecondary},
		"secondary, off":     {parse(t, "secondary: {enabled: No}").Secondary.Enabled, false},
		"degrades":           {s.Degrades(), true},
		"does not degrade":   {parse(t, oneRule("condition: true, action: deny")).Degrades(), false},
		"warnings":           {len(s.Warnings), 0},
		"first match":        {parse(t, "agents: [{match: 'a*', role: x}, {match: ab, role: y}]").Agent("ab").Role, "x"},
		"merged keys":        {parse(t, "agents: [&a {match: a, role: ci, env: e}, {<<: *a, match: b, env: f}]").Agent("b"), Agent{"ci", "f", 0, event.Normal, event.High}},
		"a pool that is new": {parse(t, "budgets: [{agent: a, pool: Copilot_Usage, cap: 1}]").Budgets[0].Pool, "copilot_usage"},
	} {
		if !reflect.DeepEqual(c.got, c.want) {
			t.Errorf("%s: got %v, want %v", name, c.got, c.want)
		}
	}
}

func TestBudgets(t *testing.T) {
	var got []string
	for _, b := range parse(t, strings.Replace(fullFile(t), "budgets:\n", "budgets:\n  - {agent: explorer, reserve: 5}\n", 1)).Budgets {
		capped, hasCap := b.Cap.Of(200)
		reserved, hasReserve := b.Reserve.Of(200)
		got = append(got, fmt.Sprintln(b.Name, b.Pool, capped, hasCap, reserved, hasReserve, b.Holds("explorer", "scan-1", "app", ""), b.Holds("app", "explorer", "scan-1", "")))
	}
	want := []string{
		"budget/agent:explorer core 60 true 5 true true false\n",
		"budget/agent:build core 0 false 40 true false false\n",
		"budget/workload:scan-*@graphql graphql 1500 true 0 false true false\n",
		"budget/identity:app@search search 25 true 2 true true false\n",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}

func TestFilesAsPeopleSaveAndTypeThem(t *testing.T) {
	clean := fullFile(t)
	encode := func(e encoding.Encoding) string {
		encoded, err := e.NewEncoder().String(strings.ReplaceAll(clean, "\n", "\r\n"))
		if err != nil {
			t.Fatal(err)
		}
		return encoded
	}
	respell := func(pairs ...string) string {
		for i := 0; i < len(pairs); i += 2 {
			if !strings.Contains(clean, pairs[i]) {
				t.Fatalf("the sample has no %q", pairs[i])
			}
		}
		return strings.NewReplacer(pairs...).Replace(clean)
	}
	meaning, err := json.Marshal(parse(t, clean))
	if err != nil {
		t.Fatal(err)
	}
	want := parse(t, clean).Hash
	for name, file := range map[string]string{
		"BOM":                 encode(unicode.UTF8BOM),
		"UTF-16LE":            encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16BE":            encode(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"UTF-16LE, no BOM":    encode(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
		"UTF-32LE":            encode(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
		"UTF-32BE":            encode(utf32.UTF32(utf32.BigEndian, utf32.UseBOM)),
		"code page, comment":  encode(charmap.Windows1252),
		"CR":                  respell("\n", "\r"),
		"no-break spaces":     respell(" ", "\u00a0"),
		"document marks":      "---\n" + clean + "---\n",
		"keywords":            respell("deny", "DENY", "soft", "Soft", "linear", "LINEAR", "org:acme", "Org: ACME", "role: ci", "role: CI", "pool: core", "pool: Core", "true", "TRUE"),
		"keys":                respell("policies:", "Policies:", "max_urgency", "max-urgency"),
		"conditions":          respell(" and ", " AND ", "'warning'", "WARNING", "'ci'", "'CI'", "'background'", "'Low'", "pool.utilization > 0.5", "Pool.Utilization>0.50"),
		"symbols":             respell(" and ", " && "),
		"numbers":             respell("30%", "30 %", "1500", `"1_500"`, "2m", "120", "priority: 100", "priority: '100'"),
		"durations and hours": respell("2m", "120 s", "Mon-Fri", "[monday, Tue-THU, Fri]", `"08:30"`, "8:30", `"18:00"`, "6 pm"),
		"its own JSON":        string(meaning),
	} {
		if s, err := Parse("p.yaml", []byte(file)); err != nil || s.Hash != want {
			t.Errorf("%s: the meaning changed, or: %v", name, err)
		}
	}
	if parse(t, respell("0.5", "0.6")).Hash == want {
		t.Error("the hash ignores a condition")
	}
}

func TestPoliciesThatLostTheirIndentation(t *testing.T) {
	indented := `policies:
  - id: "net"
    scope: "global"
    rules:
      - name: "slow"
        condition: "pool.utilization > 0.9"
        action: "shape"
        params:
          algorithm: "linear"
          factor: 3
        priority: 5

      - name: "stop"
        condition: "pool.remaining == 0"
        action: "defer"
  # one more
  - id: "bots"
    scope: "agent:bot"
    type: "soft"
    rules:
      - name: "never"
        condition: "true"
        action: "deny"
secondary: {enabled: false}
`
	flat := regexp.MustCompile(`(?m)^ +`).ReplaceAllString(indented, "")
	if s := parse(t, flat); s.Hash != parse(t, indented).Hash || len(s.Warnings) != 1 {
		t.Errorf("the meaning changed, or the warnings are %q", s.Warnings)
	}
	_, err := Parse("p.yaml", []byte(strings.Replace(flat, "condition", "condtn", 1)))
	if want := `p.yaml:6: unknown key "condtn" in a rule; did you mean "condition"?`; err == nil || err.Error() != want {
		t.Errorf("got %v, want %s", err, want)
	}
}

func aliasBomb() string {
	bomb := "a0: &a0 [x, x, x, x, x, x, x, x, x]\n"
	for i := 1; i < 12; i++ {
		bomb += fmt.Sprintf("a%d: &a%[1]d [%s]\n", i, strings.Repeat(fmt.Sprintf("*a%d, ", i-1), 9))
	}
	return bomb
}

var badFiles = []struct {
	file string
	line int
	want string
}{
	{"", 1, "policies: []"},
	{"# later\n---\n", 1, "the file is empty"},
	{"{}", 1, "the file is empty"},
	{"polic", 1, `the file is "polic"`},
	{"agents: []\npolicies:\n", 2, "policies: []"},
	{"budgets:\npolicies: []", 1, "budgets has nothing after it"},
	{"policies:\n  -\n", 2, "a policy is empty"},
	{"policies:\n  - id: p\n", 2, "a policy has no rules"},
	{"policies:\n  - id: p\n    rules: []", 3, "has no rules"},
	{"policies:\n  id: p\n", 2, "begin each entry with a dash"},
	{"policies: []\n---\nbudgets: []", 2, "second YAML document"},
	{"policies: []\nPolicies: []", 2, "duplicate key"},
	{"polices: []", 1, `did you mean "policies"?`},
	{"policies: []\nscope: global", 2, "indent it"},
	{"policies:\n\t- id: p", 2, "not tabs"},
	{"```yaml\npolicies: []\n```", 1, "Markdown"},
	{"agents:\n- match: *-bot", 2, "in quotes"},
	{"agents:\n- match: *", 2, "in quotes"},
	{"agents:\n- match: “ci”", 2, "curly quotes"},
	{"agents:\n- match: zo\xeb", 2, "save the file as UTF-8"},
	{"agents:\n- match: \"a\\e[2J\"", 2, "control characters"},
	{"agents: []\n\x1b", 2, "control character"},
	{"agents: [{match:a}]", 1, "space after the colon"},
	{"agents: [{role: ci}]", 1, "has no match"},
	{"agents: [{match: a, urgency: hihg}]", 1, `did you mean "high"?`},
	{"agents: [{match: a, priority: high}]", 1, "whole number"},
	{"agents: [{match: [a, b]}]", 1, "single value"},
	{"agents: &a [*a]", 1, "fewer aliases"},
	{aliasBomb(), 1, "fewer aliases"},
	{"workloads: [{id: w, pools: {serach: 1}}]", 1, `did you mean "search"?`},
	{"workloads: [{id: w, pools: {core: -1}}]", 1, "above 0"},
	{"workloads: [{id: w, pools: [core]}]", 1, "cost in each pool"},
	{"identities: [{match: a}]", 1, "owner or fallbacks"},
	{"identities: [{match: a, fallbacks: [a]}]", 1, "cannot be a fallback"},
	{"budgets:\n- {agent: a, reserve: 60%}\n- {agent: b, reserve: 41%}", 3, "add up to 101%"},
	{"budgets:\n- {agent: a, cap: 1}\n- {agent: a, cap: 2}", 3, "already has"},
	{"budgets: [{agent: a, workload: w, cap: 1}]", 1, "both agent and workload"},
	{"budgets: [{cap: 1}]", 1, "no agent or workload or identity"},
	{"budgets: [{agent: a}]", 1, "no cap or reserve"},
	{"budgets: [{agent: a, cap: 101%}]", 1, "whole pool"},
	{"budgets: [{agent: a, cap: 0.3}]", 1, "ambiguous"},
	{"budgets: [{agent: a, cap: 1.000}]", 1, "ambiguous"},
	{"budgets: [{agent: a, cap: NaN}]", 1, "write units"},
	{"budgets: [{agent: a, cap: -1}]", 1, "write units"},
	{"budgets: [{agent: a, cap: 1, pool: REST}]", 1, `did you mean "core"?`},
	{"budgets: [{scope: o/r, cap: 1}]", 1, "org:NAME or repo:OWNER/NAME"},
	{"budgets: [{scope: global, cap: 1}]", 1, "org:NAME or repo:OWNER/NAME"},
	{"budgets: [{agent: a, cap: 1, per: 24}]", 1, "with its unit"},
	{"budgets: [{agent: a, cap: 1%, per: 24h}]", 1, "cap in units"},
	{"budgets: [{agent: a, reserve: 1, pool: '*'}]", 1, "cap in units"},
	{"budgets: [{agent: a, cap: 1, pool: '*/output_token'}]", 1, `did you mean "output_tokens"?`},
	{"budgets: [{agent: a, cap: 1, pool: m/request}]", 1, `did you mean "requests"?`},
	{"keep_back: 0.1", 1, "such as 10%"},
	{"keep_back: {cor: 1%}", 1, `did you mean "core"?`},
	{"extends: other.yaml", 1, "default"},
	{"secondary: {in_flight: 0}", 1, "enabled: false"},
	{"secondary: {enabled: maybe}", 1, "true or false"},
	{"business_hours: {zone: Local}", 1, "IANA"},
	{"business_hours: {days: Mon-Fry}", 1, "Mon-Fri"},
	{"business_hours: {from: 9}", 1, "09:00"},
	{"business_hours: {from: '17:00'}", 1, "same time"},
	{oneRule("condition: true, action: deny") + "- {id: p, rules: [{name: r, condition: true, action: deny}]}", 3, `duplicate id "p", first on line 2`},
	{oneRule("condition: true, action: deny}, {name: r, condition: true, action: deny"), 2, "duplicate name"},
	{strings.Replace(oneRule("condition: true, action: deny"), "global", "'ogr:acme'", 1), 2, "unknown scope"},
	{strings.Replace(oneRule("condition: true, action: deny"), "global", "'repo:acme'", 1), 2, "repo:OWNER/NAME"},
	{strings.Replace(oneRule("condition: true, action: deny"), "global", "'org:a/b'", 1), 2, "org:NAME"},
	{strings.Replace(oneRule("condition: true, action: deny"), "global", "agent", 1), 2, "names nothing"},
	{strings.Replace(oneRule("condition: true, action: deny"), "global", "'pool:graphq'", 1), 2, `"graphql"?`},
	{oneRule("condition: true"), 2, "no action"},
	{oneRule("action: deny"), 2, "no condition"},
	{oneRule("condition: '', action: deny"), 2, "condition is empty"},
	{oneRule("condition: ! request.is_write, action: deny"), 2, "in quotes"},
	{oneRule("condition: !request.is_write and true, action: deny"), 2, "in quotes"},
	{oneRule("condition: true, action: denny"), 2, `did you mean "deny"?`},
	{oneRule("condition: true, action: shape, wait_seconds: 1"), 2, "under a rule's params"},
	{oneRule("condition: true, action: deny, params: {wait_seconds: 1}"), 2, "takes no wait_seconds"},
	{oneRule("condition: true, action: shape, params: {wait_seconds: -1}"), 2, "30s or 2m"},
	{oneRule("condition: true, action: shape, params: {wait_seconds: 1, algorithm: fair}"), 2, "keep one"},
	{oneRule("condition: true, action: shape, params: {factor: 2}"), 2, "algorithm: linear"},
	{oneRule("condition: true, action: shape, params: {algorithm: linaer, factor: 2}"), 2, `"linear"?`},
	{oneRule("condition: true, action: degrade"), 2, "max_age"},
}

func TestEachMistakeGivesOneErrorWithItsLineAndFix(t *testing.T) {
	for _, c := range badFiles {
		_, err := Parse("p.yaml", []byte(c.file))
		got := fmt.Sprint(err)
		if !strings.HasPrefix(got, fmt.Sprintf("p.yaml:%d: ", c.line)) || !strings.Contains(got, c.want) || strings.Contains(got, "\n") {
			t.Errorf("%q\n got %s\nwant line %d and %q", c.file, got, c.line, c.want)
		}
	}
}

func TestMistakesAreReportedTogetherInOrder(t *testing.T) {
	_, err := Parse("p.yaml", []byte(oneRule("condition: true, action: no")+"agents:\n"+strings.Repeat("- {mach: a}\n", 30)))
	lines := strings.Split(fmt.Sprint(err), "\n")
	if len(lines) != maxProblems+1 || !strings.HasPrefix(lines[0], "p.yaml:2: unknown action") || !strings.Contains(lines[maxProblems], "11 more") {
		t.Errorf("got %v", err)
	}
}

func TestWarnings(t *testing.T) {
	for file, want := range map[string]string{
		"agents: []": "no policies section",
		"policies: []\nagents: [{match: a, urgency: high, max_urgency: normal}]":            "above max_urgency",
		"policies: [{id: p, rules: [{name: r, condition: true, action: deny}]}]":            "applies to everyone",
		oneRule("condition: pool.utilization > 80, action: deny"):                           "for 80% write 0.8",
		strings.Replace(oneRule("condition: true, action: deny"), "global", "'env:dev'", 1): "applies to nobody",
	} {
		if got := parse(t, file).Warnings; len(got) != 1 || !strings.Contains(got[0], want) {
			t.Errorf("%q: got %q, want %q", file, got, want)
		}
	}
}

func TestLoadStopsAtTheSizeLimit(t *testing.T) {
	path := filepath.Join(t.TempDir(), "p.yaml")
	for size, fits := range map[int]bool{maxFileBytes: true, maxFileBytes + 1: false} {
		const head = "policies: [] #"
		if err := os.WriteFile(path, []byte(head+strings.Repeat("x", size-len(head))), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := Load(path); (err == nil) != fits || !fits && !strings.Contains(err.Error(), "1 MiB") {
			t.Errorf("%d bytes: %v", size, err)
		}
	}
}

func TestBusinessHours(t *testing.T) {
	const nights = "{zone: America/New_York, days: Fri-Sun, from: '22:00', to: '06:00'}"
	for _, c := range []struct {
		hours, at string // 7 January and 1 July 2030 are Mondays
		want      bool
	}{
		{"{}", "2030-01-07 09:00", true},
		{"{}", "2030-01-07 08:59", false},
		{"{}", "2030-01-11 17:00", false},
		{"{}", "2030-01-12 12:00", false},
		{"{zone: Europe/Berlin}", "2030-01-07 07:30", false},
		{"{zone: Europe/Berlin}", "2030-07-01 07:30", true},
		{"{from: '00:00', to: '24:00'}", "2030-01-11 23:59", true},
		{nights, "2030-01-07 10:59", true},
		{nights, "2030-01-08 03:00", false},
		{nights, "2030-01-11 10:00", false},
		{nights, "2030-01-12 03:00", true},
	} {
		at, err := time.Parse("2006-01-02 15:04", c.at)
		if got := parse(t, "business_hours: "+c.hours).hours.include(at); err != nil || got != c.want {
			t.Errorf("%s at %s UTC: got %v, %v", c.hours, c.at, got, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(fullFile(f)))
	for _, c := range badFiles {
		f.Add([]byte(c.file))
	}
	located := regexp.MustCompile(`^(p\.yaml:[1-9]\d*: \PC+(\n|$))+$`)
	f.Fuzz(func(t *testing.T, data []byte) {
		s, err := Parse("p.yaml", data)
		if err != nil {
			if !located.MatchString(err.Error()) {
				t.Fatalf("an error without a line, or with control characters: %q", err)
			}
			return
		}
		if ruling := s.Judge(calm()); ruling.Wait < 0 || ruling.Action != Approve && ruling.Rule == "" {
			t.Fatalf("ruling %+v", ruling)
		}
	})
}
