package proxy

import "net/http"

// govern is the whole way of a request that serveHTTP has accepted for a governed host. Each step has a file of its name.
func (p *Proxy) govern(w http.ResponseWriter, r *http.Request, via *ingress) {
	client := p.hangUps.watch(w, r)
	defer p.hangUps.forget(client)
	req, problem := p.describe(w, r, via)
	defer req.body.release()
	if problem != nil {
		via.target.writeProblem(w, problem.without(req.credential.Secret))
		return
	}
	if req.call.Uncounted {
		p.forwardUncounted(req)
		return
	}

	defer req.keepAlive.stop()
	d, err := p.decide(req)
	if err != nil {
		p.answerUndecided(req, err)
		return
	}
	defer d.close()
	if d.ready != nil { // a refusal, a stale copy, or another read's answer
		p.answerWhole(req, d, d.ready, d.cached)
		return
	}

	x := p.send(req, d)
	defer x.close()
	// Settling comes before answering, so that a pause that the answer calls for is in force for the client's next request.
	s := p.settle(req, d, x)
	defer s.meter.close()
	p.answer(req, d, x, s)
}
