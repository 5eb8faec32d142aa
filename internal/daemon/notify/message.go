package notify

import (
	"fmt"
	"regexp"
	"strings"
	"unicode"

	"github.com/ratelord/ratelord/internal/util/text"
)

// changesShown keeps a message readable when many pools fail together.
const changesShown = 5

// A message is the body of a POST. Chat services show Text and ignore the rest. The first change's fields are
// repeated at the top, for receivers that expect one.
type message struct {
	Text string `json:"text"`
	Node string `json:"node"`
	Change
	Changes []Change `json:"changes"`
}

// compose writes one message. program is how this daemon's command line begins.
func compose(node, program string, changes []Change) message {
	var lines []string
	offered := map[string]bool{}
	for i := range changes {
		c := &changes[i]
		if len(c.Culprits) > 0 {
			c.Command = pauseCommand(program, c.Culprits)
		}
		switch {
		case i == changesShown:
			lines = append(lines, fmt.Sprintf("There are %d more: see `%s status`.", len(changes)-i, program))
		case i > changesShown:
		case c.Event == ended:
			lines = append(lines, "Over: "+inert(c.Summary))
		default:
			lines = append(lines, inert(c.Summary))
			if c.Command != "" && !offered[c.Command] {
				offered[c.Command] = true
				lines = append(lines, "To stop it, run on "+inert(node)+": `"+c.Command+"`")
			}
		}
	}
	return message{Text: strings.Join(lines, "\n"), Node: node, Change: changes[0], Changes: changes}
}

var (
	// markup is what chat services read as a mention, a link or a style, each with a look-alike that they do not.
	markup = strings.NewReplacer("@", "＠", "<", "‹", ">", "›", "&", "＆", "#", "＃", "`", "ʼ", "~", "∼", "|", "¦",
		"\\", "⧵",
		"](", "] (", "//", "∕∕")
	// domainDot is what makes a link of example.com.
	domainDot = regexp.MustCompile(`[.。．｡](\pL)`)
)

// inert makes a sentence that holds callers' names safe to show in a chat.
func inert(sentence string) string {
	return domainDot.ReplaceAllString(markup.Replace(text.Printable(sentence)), "․$1")
}

func pauseCommand(program string, agents []string) string {
	command := program + " pause"
	for _, agent := range agents {
		command += " " + safeWord(agent)
	}
	return command + " --for 1h"
}

// safeWord must be safe both in a chat and in a shell, and still match the agent. A glob's ? does all three.
func safeWord(agent string) string {
	glob := []rune(agent)
	for i, c := range glob {
		version := c == '.' && i+1 < len(glob) && unicode.IsDigit(glob[i+1])
		plain := unicode.IsLetter(c) || unicode.IsDigit(c) || strings.ContainsRune("_:*[] ", c) || i > 0 && c == '-' ||
			i > 0 && c == '/' && glob[i-1] != '/' && glob[i-1] != ':'
		if !plain && !version {
			glob[i] = '?'
		}
	}
	return text.ShellWord(string(glob))
}
