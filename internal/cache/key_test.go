package cache

import (
	"net/http"
	"testing"
)

func TestOnlyHarmlessHeadersShareAKey(t *testing.T) {
	for name, shared := range map[string]bool{
		"X-Api-Key": false, "Private-Token": false, "X-Anything": false, "Authorization": false, "Sudo": false,
		"Traceparent": true, "X-Request-Id": true, "User-Agent": true, "If-None-Match": true, "Cache-Control": true,
	} {
		one := digest(&Request{Header: http.Header{name: {"Basic one"}}})
		other := digest(&Request{Header: http.Header{name: {"Basic other"}}})
		if (one == other) != shared {
			t.Errorf("two values of %s share a key: %v", name, !shared)
		}
	}
}

func TestARotatingTokenHidesNoOtherCredential(t *testing.T) {
	of := func(token, key string) [16]byte {
		return digest(&Request{Rotates: true, Header: http.Header{"Authorization": {"token " + token}, "X-Key": {key}}})
	}
	if of("old", "a") != of("new", "a") || of("old", "a") == of("old", "b") {
		t.Error("the digest must leave out the token, and nothing else")
	}
}

func TestAnAnswerForOneCallerIsNeitherSharedNorStored(t *testing.T) {
	for name, value := range map[string]string{"Set-Cookie": "session=1", "Cache-Control": "private, no-store"} {
		for _, status := range []int{http.StatusOK, http.StatusNotModified} {
			c := New(1 << 20)
			t.Cleanup(c.Close)
			earlier := begin(c, 1, http.Header{})
			earlier.Send(epoch)
			answer(earlier, "body")

			leader, follower := begin(c, 1, http.Header{}), begin(c, 1, http.Header{})
			if leader.FollowOrLead() || !follower.FollowOrLead() {
				t.Fatal("the second read must follow the first")
			}
			leader.Send(epoch)
			h := http.Header{"Etag": {`"body"`}, name: {value}}
			confirmed, wantsBody := leader.Answered(status, h, false)
			if wantsBody {
				leader.Finish(Answer{Status: status, Header: h})
			}
			if status == http.StatusNotModified && (confirmed == nil || confirmed.Header.Get(name) != value) {
				t.Errorf("%s: the leader's own answer is %+v", name, confirmed)
			}
			if follower.Await(t.Context()) != nil || begin(c, 1, http.Header{}).Stale(epoch) != nil {
				t.Errorf("a %d with %s reached another caller", status, name)
			}
		}
	}
}
