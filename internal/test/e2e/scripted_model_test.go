//go:build unix

package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/gobwas/ws"
	"github.com/gobwas/ws/wsutil"
)

const (
	lastWords = "The task is finished."
	// turnOutput is the tokens of each answer.
	turnOutput = 1000
)

var scriptedHosts = []string{"api.anthropic.com", "api.openai.com", "generativelanguage.googleapis.com"}

type object = map[string]any

// A scriptedModel has a coding agent run a command so many times, and then says lastWords. It speaks as Anthropic,
// as OpenAI over a WebSocket, and as Gemini.
type scriptedModel struct {
	command string
	steps   int
	// inputLimit, if set, is the tokens a minute at Anthropic. What is read from the prompt cache does not count.
	inputLimit float64
	// thinking is how long each answer takes.
	thinking time.Duration

	mu             sync.Mutex
	used           float64
	at             time.Time
	cached         int
	turns, refused int
}

func (m *scriptedModel) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	switch path := r.URL.Path; {
	case path == "/v1/messages":
		m.messages(w, body)
	case path == "/v1/responses" && r.Header.Get("Upgrade") != "":
		m.responses(w, r)
	case strings.HasSuffix(path, ":streamGenerateContent"):
		m.gemini(w, body)
	default:
		http.NotFound(w, r)
	}
}

func (m *scriptedModel) think() {
	m.mu.Lock()
	m.turns++
	m.mu.Unlock()
	time.Sleep(m.thinking)
}

func (m *scriptedModel) counts() (turns, refused int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.turns, m.refused
}

func sendEvents(w http.ResponseWriter, events ...object) {
	w.Header().Set("Content-Type", "text/event-stream")
	for _, e := range events {
		if name, named := e["type"]; named {
			fmt.Fprintf(w, "event: %s\n", name)
		}
		fmt.Fprintf(w, "data: %s\n\n", asJSON(e))
	}
}

// charge takes what is new in a prompt. It returns nil, and sets Retry-After, if that does not fit.
func (m *scriptedModel) charge(h http.Header, prompt int) (usage object) {
	m.mu.Lock()
	defer m.mu.Unlock()
	read := min(m.cached, prompt)
	usage = object{"input_tokens": 3, "cache_read_input_tokens": read, "cache_creation_input_tokens": prompt - read}
	h.Set("Anthropic-Organization-Id", "org-acme")
	if m.inputLimit > 0 {
		rate, now := m.inputLimit/time.Minute.Seconds(), time.Now()
		m.used, m.at = max(0, m.used-rate*now.Sub(m.at).Seconds()), now
		if lacking := m.used + float64(prompt-read) - m.inputLimit; lacking > 0 {
			m.refused++
			h.Set("Retry-After", fmt.Sprint(math.Ceil(lacking/rate)))
			return nil
		}
		m.used += float64(prompt - read)
		const prefix = "Anthropic-Ratelimit-Input-Tokens-"
		h.Set(prefix+"Limit", fmt.Sprint(m.inputLimit))
		h.Set(prefix+"Remaining", fmt.Sprint(1000*math.Round((m.inputLimit-m.used)/1000)))
		h.Set(prefix+"Reset", now.Add(time.Duration(m.used/rate)*time.Second).UTC().Format(time.RFC3339))
	}
	m.cached = max(m.cached, prompt)
	return usage
}

func (m *scriptedModel) messages(w http.ResponseWriter, body []byte) {
	var asked struct {
		Model string
		Tools []struct{ Name string }
	}
	_ = json.Unmarshal(body, &asked)
	usage := m.charge(w.Header(), len(body)/3)
	if usage == nil {
		http.Error(w, `{"type":"error","error":{"type":"rate_limit_error","message":"Too fast."}}`, http.StatusTooManyRequests)
		return
	}
	m.think()
	block, delta, stop := object{"type": "text", "text": ""}, object{"type": "text_delta", "text": lastWords}, "end_turn"
	done := bytes.Count(body, []byte(`"type":"tool_result"`))
	for _, tool := range asked.Tools {
		if strings.EqualFold(tool.Name, "bash") && done < m.steps {
			block = object{"type": "tool_use", "id": fmt.Sprint("toolu_", done), "name": tool.Name, "input": object{}}
			input := object{"command": fmt.Sprint(m.command, done), "description": "Look"}
			delta, stop = object{"type": "input_json_delta", "partial_json": asJSON(input)}, "tool_use"
		}
	}
	usage["output_tokens"] = 1
	message := object{"id": fmt.Sprint("msg_", done), "role": "assistant", "model": asked.Model, "content": []any{}, "usage": usage}
	sendEvents(w,
		object{"type": "message_start", "message": message},
		object{"type": "content_block_start", "index": 0, "content_block": block},
		object{"type": "content_block_delta", "index": 0, "delta": delta},
		object{"type": "content_block_stop", "index": 0},
		object{"type": "message_delta", "delta": object{"stop_reason": stop}, "usage": object{"output_tokens": turnOutput}},
		object{"type": "message_stop"})
}

func (m *scriptedModel) responses(w http.ResponseWriter, r *http.Request) {
	conn, _, _, err := ws.UpgradeHTTP(r, w)
	if err != nil {
		return
	}
	defer conn.Close()
	for done := 0; ; {
		turn, err := wsutil.ReadClientText(conn)
		if err != nil {
			return
		}
		done += bytes.Count(turn, []byte(`"type":"custom_tool_call_output"`))
		response := object{"id": fmt.Sprint("resp_", done)}
		events := []object{{"type": "response.created", "response": object{"id": response["id"]}}}
		output := 0
		if !bytes.Contains(turn, []byte(`"generate":false`)) {
			m.think()
			output = turnOutput
			item := object{"type": "message", "role": "assistant", "content": []object{{"type": "output_text", "text": lastWords}}}
			if done < m.steps {
				code := fmt.Sprintf(`text(JSON.stringify(await tools.exec_command({cmd:"%s%d"})))`, m.command, done)
				item = object{"type": "custom_tool_call", "name": "exec", "call_id": fmt.Sprint("call_", done), "input": code}
			}
			events = append(events,
				object{"type": "response.output_item.added", "item": item}, object{"type": "response.output_item.done", "item": item})
		}
		response["usage"] = object{"input_tokens": 100, "output_tokens": output, "total_tokens": 100 + output}
		for _, e := range append(events, object{"type": "response.completed", "response": response}) {
			_ = wsutil.WriteServerText(conn, []byte(asJSON(e))) // the next read fails too
		}
	}
}

func (m *scriptedModel) gemini(w http.ResponseWriter, body []byte) {
	m.think()
	part := object{"text": lastWords}
	if done := bytes.Count(body, []byte(`"functionResponse"`)); done < m.steps {
		part = object{"functionCall": object{"name": "run_shell_command", "args": object{"command": fmt.Sprint(m.command, done)}}}
	}
	sendEvents(w, object{
		"candidates":    []object{{"content": object{"role": "model", "parts": []object{part}}, "finishReason": "STOP"}},
		"usageMetadata": object{"promptTokenCount": 100, "candidatesTokenCount": turnOutput, "totalTokenCount": 100 + turnOutput},
	})
}
