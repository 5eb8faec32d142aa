//go:build unix

package e2e

import (
	"io"
	"net/http"
	"sync/atomic"
	"testing"

	"github.com/gobwas/ws"
	"github.com/gobwas/ws/wsutil"

	"github.com/ratelord/ratelord/internal/provider/llm/standin"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

const (
	aTurn       = `{"type":"response.create","model":"m1","input":"a private question"}`
	turnBegun   = `{"type":"response.output_text.delta","delta":"twelve bytes"}`
	turnIsOver  = `{"type":"response.completed","response":{"id":"resp_1","usage":{"input_tokens":100,"output_tokens":20}}}`
	aTurnToDrop = `{"type":"response.create","model":"m1","input":"hang up"}`
)

// serveTurns plays the Responses API over a WebSocket, and counts the turns that reach it.
func (r modelRig) serveTurns() *atomic.Int64 {
	turns := new(atomic.Int64)
	r.GitHub.Handle(func(w http.ResponseWriter, req *http.Request) bool {
		upgrader := ws.HTTPUpgrader{Header: http.Header{"Openai-Organization": {standin.Organisation}}}
		conn, _, _, err := upgrader.Upgrade(req, w)
		if err != nil {
			return true
		}
		defer conn.Close()
		for {
			message, err := wsutil.ReadClientText(conn)
			if err != nil {
				return true
			}
			turns.Add(1)
			if wsutil.WriteServerText(conn, []byte(turnBegun)) != nil || string(message) == aTurnToDrop ||
				wsutil.WriteServerText(conn, []byte(turnIsOver)) != nil {
				return true
			}
		}
	})
	return turns
}

func (r modelRig) upgrade(agent string) (status int, socket io.ReadWriter) {
	req, err := http.NewRequestWithContext(r.t.Context(), http.MethodGet, "https://api.openai.com/v1/responses", nil)
	r.must(err)
	req.Header = http.Header{
		"Authorization": {"Bearer " + modelKey}, "X-Ratelord-Agent": {agent}, "Connection": {"Upgrade"}, "Upgrade": {"websocket"},
		"Sec-Websocket-Version": {"13"}, "Sec-Websocket-Key": {"MDEyMzQ1Njc4OWFiY2RlZg=="},
	}
	res, err := r.Client.Transport.RoundTrip(req)
	r.must(err)
	r.t.Cleanup(func() { res.Body.Close() })
	socket, _ = res.Body.(io.ReadWriter)
	return res.StatusCode, socket
}

// takeTurn returns the last message that came of it.
func (r modelRig) takeTurn(socket io.ReadWriter, turn string) (last string) {
	r.must(wsutil.WriteClientText(socket, []byte(turn)))
	for last == "" || last == turnBegun {
		message, err := wsutil.ReadServerText(socket)
		if err != nil {
			break
		}
		last = string(message)
	}
	return last
}

func TestEachTurnOnAModelsWebSocketIsGoverned(t *testing.T) {
	r := startModels(t, standin.Options{}, `budgets: [{agent: capped, pool: "*/output_tokens", cap: 40, per: 24h}]`+"\n"+testenv.NoRules)
	turns := r.serveTurns()

	_, socket := r.upgrade("capped")
	r.equal("the first turn", r.takeTurn(socket, aTurn), turnIsOver)
	r.equal("the second", r.takeTurn(socket, aTurn), turnIsOver)
	r.mentions(r.takeTurn(socket, aTurn), `"type":"error"`, `"status":429`, "budget")
	_, err := wsutil.ReadServerText(socket)
	r.equal("the connection has ended", err != nil, true)
	r.awaitSpent("capped", "m1/input_tokens", 200)

	_, socket = r.upgrade("runaway")
	r.equal("another agent's turn", r.takeTurn(socket, aTurn), turnIsOver)
	r.MustRun("pause", "runaway")
	r.mentions(r.takeTurn(socket, aTurn), "paused")
	status, _ := r.upgrade("runaway")
	r.equal("a paused agent's upgrade", status, http.StatusTooManyRequests)
	r.equal("turns that reached the provider", turns.Load(), int64(3))

	_, socket = r.upgrade("cut")
	r.equal("a turn that the provider drops", r.takeTurn(socket, aTurnToDrop), turnBegun)
	r.awaitSpent("cut", "m1/output_tokens", 3)
	r.settles()
}
