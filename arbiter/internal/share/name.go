package share

import (
	"cmp"
	"strings"
	"unicode"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// A Key names a member: the agents of one Name at one urgency or, with a Part, one run or workload split from them.
type Key struct {
	Name, Part string
	Urgency    event.Urgency
}

// id is the key among those of its urgency.
func (k Key) id() string {
	if k.Part == "" {
		return k.Name
	}
	return k.Name + "\n" + k.Part
}

func (k Key) compare(other Key) int {
	if order := cmp.Or(cmp.Compare(other.Urgency, k.Urgency), strings.Compare(k.Name, other.Name)); order != 0 {
		return order
	}
	return strings.Compare(k.Part, other.Part)
}

func keyOf(id string, urgency event.Urgency) Key {
	name, part, _ := strings.Cut(id, "\n")
	return Key{name, part, urgency}
}

// Name is equal for agents whose names differ only in a number, so that a loop cannot hide behind ci-1017 and ci-1018.
// A number is a word of hexadecimal digits with a decimal one among them, or two digits in a row. So s3 and k8s stay.
func Name(agent string) string {
	if !strings.ContainsAny(agent, "0123456789") {
		return agent
	}
	var name strings.Builder
	for agent != "" {
		word := leading(agent, func(r rune) bool { return unicode.IsLetter(r) || unicode.IsDigit(r) })
		digits := leading(agent, isDigit)
		hex := leading(agent, func(r rune) bool { return isDigit(r) || 'a' <= r && r <= 'f' })
		switch {
		case word == "":
			word = agent[:1]
			name.WriteString(word)
		case word == digits || word == hex && len(word) >= 4 && strings.ContainsFunc(word, isDigit):
			name.WriteByte('#')
		default:
			writeWord(&name, word)
		}
		agent = agent[len(word):]
	}
	return name.String()
}

func writeWord(name *strings.Builder, word string) {
	for word != "" {
		if digits := leading(word, isDigit); len(digits) >= 2 {
			name.WriteByte('#')
			word = word[len(digits):]
		} else {
			name.WriteByte(word[0])
			word = word[1:]
		}
	}
}

func isDigit(r rune) bool { return '0' <= r && r <= '9' }

func leading(s string, of func(rune) bool) string { return s[:len(s)-len(strings.TrimLeftFunc(s, of))] }

// partOf is what tells an intent from others of its name: its run, else its number, else its workload.
func partOf(in *event.Intent, name string) string {
	switch {
	case in.Run != "":
		return in.Run
	case in.Agent != name:
		return in.Agent
	}
	return in.Workload
}
