package fleet

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"net/http"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/ratelord/ratelord/internal/schema/api"
)

const (
	// askTimeout is below the 5 s that clients of the intent API allow.
	askTimeout = 4 * time.Second
	maxAnswers = 64 // being worked on at once
)

var errNotSubscribed = errors.New("this node is not subscribed")

// A message is a question to one node or, without Question, its answer.
type message struct {
	ID       string          `json:"id"`
	From     string          `json:"from"`
	Question string          `json:"question,omitempty"`
	Body     json.RawMessage `json:"body,omitempty"`
	Code     int             `json:"code,omitempty"`
	Error    string          `json:"error,omitempty"`
}

// calls maps a question's id to the channel that awaits its answer.
type calls struct{ sync.Map }

func inbox(node string) string { return prefix + "inbox:" + node }

// Ask puts a question to another node's Hooks.Answer, and decodes the answer into out.
func (f *Fleet) Ask(ctx context.Context, node, question string, in, out any) error {
	if !f.connected() {
		return api.Errorf(http.StatusServiceUnavailable,
			"node %s cannot be asked while Redis is out of reach; try again, or ask that node itself", node)
	}
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	body, err := json.Marshal(in)
	if err != nil {
		return err
	}
	id, answered := rand.Text(), make(chan message, 1)
	f.calls.Store(id, answered)
	defer f.calls.Delete(id)
	if f.post(ctx, node, message{ID: id, Question: question, Body: body}) {
		select {
		case answer := <-answered:
			if answer.Code != 0 {
				return &api.Error{Code: answer.Code, Message: answer.Error}
			}
			return json.Unmarshal(answer.Body, out)
		case <-ctx.Done():
		}
	}
	return api.Errorf(http.StatusServiceUnavailable,
		"node %s does not answer through Redis; try again, or ask that node itself", node)
}

// post reports whether the node was listening.
func (f *Fleet) post(ctx context.Context, node string, m message) bool {
	m.From = f.node
	text, err := json.Marshal(m)
	return err == nil && f.redis().Publish(ctx, inbox(node), text).Val() > 0
}

// subscribe listens on a link until that is closed.
func (f *Fleet) subscribe(l *link) {
	ctx, cancel := context.WithCancel(f.ctx)
	l.unsubscribe = cancel
	f.done.Go(func() { f.listen(ctx, l.Client) })
}

// checkInbox sends this node a message. Leases need no channel, so an ACL that allows none would otherwise show only
// when someone renews a reservation at another node.
func (f *Fleet) checkInbox() error {
	ctx, cancel := context.WithTimeout(context.Background(), redisTimeout)
	defer cancel()
	listeners, err := f.redis().Publish(ctx, inbox(f.node), "{}").Result()
	if _, answered := errors.AsType[redis.Error](err); err != nil && !answered {
		return err
	}
	if err == nil && listeners == 0 && time.Since(f.link.Load().opened) > 2*redisTimeout {
		err = errNotSubscribed
		f.reconnect(err)
	} else if err == nil && listeners == 0 {
		return nil // too soon to tell
	}
	f.inboxError.Store(&err)
	return nil
}

func (f *Fleet) listen(ctx context.Context, client *redis.Client) {
	subscription := client.Subscribe(ctx, inbox(f.node)) // it reconnects by itself
	defer context.AfterFunc(ctx, func() { subscription.Close() })()
	slots := make(chan struct{}, maxAnswers)
	for received := range subscription.Channel() {
		var m message
		if json.Unmarshal([]byte(received.Payload), &m) != nil {
			continue
		}
		if answered, ok := f.calls.LoadAndDelete(m.ID); ok {
			answered.(chan message) <- m
		} else if m.Question != "" {
			slots <- struct{}{}
			f.done.Go(func() {
				f.answer(m)
				<-slots
			})
		}
	}
}

func (f *Fleet) answer(m message) {
	ctx, cancel := context.WithTimeout(f.ctx, askTimeout)
	defer cancel()
	reply := message{ID: m.ID}
	value, err := f.hooks.Answer(ctx, m.Question, m.Body)
	if err == nil {
		reply.Body, err = json.Marshal(value)
	}
	if err != nil {
		reply.Code = http.StatusInternalServerError
		reply.Error = err.Error()
		if refusal, ok := errors.AsType[*api.Error](err); ok {
			reply.Code = refusal.Code
		}
	}
	f.post(ctx, m.From, reply)
}
