package govern

import (
	"context"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/ratelord/ratelord/internal/identity"
	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/util/suspend"
	"github.com/ratelord/ratelord/proxy/internal/websocket"
)

// mostOpenTurns bounds those of one WebSocket that have been sent and not answered.
const mostOpenTurns = 256

// turns governs the calls that are made on one WebSocket. Each has a verdict and a record, as a request has.
type turns struct {
	g            *Handler
	upgrade      *request
	conversation provider.Conversation

	// open holds those that have been sent, oldest first. unanswered counts them until they are settled.
	open       chan *turn
	unanswered sync.WaitGroup
	taken      uint64
}

type turn struct {
	req  *request
	d    *decision
	sent time.Time
}

// watchTurns puts the proxy between the messages of an accepted upgrade, if the provider takes calls on it.
// done is due once the connection has ended.
func (g *Handler) watchTurns(req *request, answer *http.Response) (done func()) {
	converser, converses := req.via.Provider.(provider.Converser)
	server, upgraded := answer.Body.(io.ReadWriteCloser)
	if !converses || !upgraded {
		return func() {}
	}
	shown := provider.Request{URL: req.r.URL, Header: req.r.Header, Credential: req.credential, Agent: req.intent.Agent}
	conversation := converser.Converse(shown, answer.Header)
	if conversation == nil {
		return func() {}
	}
	t := &turns{g: g, upgrade: req, conversation: conversation, open: make(chan *turn, mostOpenTurns)}
	conn := websocket.Watch(g.life, server, t, g.Relay.Disk)
	answer.Body = conn
	done = sync.OnceFunc(func() {
		conn.Close()
		for len(t.open) > 0 {
			t.settle(<-t.open, false)
		}
	})
	// A client may keep its end open long after the server has left.
	go func() {
		<-conn.Ended
		done()
	}()
	return done
}

// Sending holds a message that begins a turn until its verdict.
func (t *turns) Sending(ctx context.Context, text io.Reader) (refusal []byte) {
	call, isTurn := t.conversation.Describe(text)
	if !isTurn {
		return nil
	}
	if len(t.open) == cap(t.open) {
		return t.failure(http.StatusTooManyRequests, "too many turns on this WebSocket have yet to be answered.")
	}
	up := t.upgrade
	req := &request{
		w: up.w, r: up.r.WithContext(ctx), via: up.via, credential: up.credential, claim: up.claim, call: call,
	}
	t.g.intend(req)
	t.taken++
	req.intent.Key += t.taken // a turn is no repeat of the one before it
	d, err := t.g.decide(req)
	if err != nil {
		return t.failure(http.StatusServiceUnavailable, "the turn was not sent: "+err.Error()+".")
	}
	if d.ready != nil {
		t.awaitAnswers(ctx)
		return t.conversation.Error(d.ready.Status, d.ready.Header, d.ready.Body)
	}
	t.unanswered.Add(1)
	t.open <- &turn{req, d, suspend.Now()}
	return nil
}

// awaitAnswers keeps a refusal, which ends the connection, from cutting a turn that is running.
func (t *turns) awaitAnswers(ctx context.Context) {
	answered := make(chan struct{})
	go func() {
		t.unanswered.Wait()
		close(answered)
	}()
	select {
	case <-answered:
	case <-ctx.Done():
	}
}

// Received settles the oldest turn when a message ends it.
func (t *turns) Received(text io.Reader) {
	if !t.conversation.Hear(text) {
		return
	}
	if len(t.open) == 0 {
		t.conversation.Forget()
		return
	}
	t.settle(<-t.open, true)
}

// NoRoom words the refusal of a message that is too large to be judged.
func (t *turns) NoRoom() []byte {
	return t.failure(http.StatusServiceUnavailable,
		"the message was not sent, because it must be read whole to be judged, and there is no room for it.")
}

func (t *turns) failure(status int, message string) []byte {
	var h http.Header
	var body []byte
	if writer, ok := t.upgrade.via.Provider.(provider.ErrorWriter); ok {
		h, body = writer.Error(status, "ratelord: "+message)
	}
	return t.conversation.Error(status, h, body)
}

func (t *turns) settle(ended *turn, whole bool) {
	defer t.unanswered.Done()
	d := ended.d
	defer d.close()
	reading := t.conversation.Read(&ended.req.call, suspend.Now().Sub(ended.sent))
	if d.intent.Owner == identity.Unverified { // one stranger's limits may not govern the others
		reading.Limits = nil
		reading.Usage.DropRefusal()
	}
	t.g.Governor.Observe(&d.intent, reading.Owner, reading.Usage, reading.Limits)
	m := meter{reading.Meter, reading.Usage, &d.settlement}
	m.finish(whole)
}
