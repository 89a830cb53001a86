package main

import (
	"fmt"
	"testing"
)

func TestFluxAndArgoJudgeEachStateAlike(t *testing.T) {
	const (
		ready       = `{"type": "Ready", "status": "True", "message": "well"}, {"type": "Stalled", "status": "False"}`
		unready     = `{"type": "Ready", "status": "False", "message": "busy"}`
		reconciling = unready + `, {"type": "Reconciling", "status": "True"}`
		stalled     = unready + `, {"type": "Stalled", "status": "True", "message": "mend it"}`
		unread      = "InProgress Progressing: Waiting for the operator to read this spec"
	)
	for _, each := range []struct {
		name       string
		paused     bool
		observed   int
		conditions string
		verdicts   string
	}{
		{"just applied", false, -1, "", unread},
		{"edited while ready", false, 1, ready, unread},
		{"mended while stalled", false, 1, stalled, unread},
		{"changing", false, 2, reconciling, "InProgress Progressing: busy"},
		{"converged", false, 2, ready, "Current Healthy: well"},
		{"stalled", false, 2, stalled, "Failed Degraded: mend it"},
		{"paused in a change", true, 2, unready, "InProgress Suspended: spec.paused is set"},
		{"paused and well", true, 2, ready, "Current Suspended: spec.paused is set"},
		{"paused and stalled", true, 2, stalled, "Failed Degraded: mend it"},
	} {
		object := fmt.Sprintf(`{"apiVersion": "keyfleet.io/v1", "kind": "RedisCluster", "metadata": {"generation": 2},
			"spec": {"paused": %t}, "status": {"observedGeneration": %d, "conditions": [%s]}}`,
			each.paused, each.observed, each.conditions)
		verdicts, err := judge("../../deploy/gitops/argocd/health/health.lua", []byte(object))
		if err != nil || verdicts != each.verdicts {
			t.Errorf("%s: got %q, %v; want %q", each.name, verdicts, err, each.verdicts)
		}
	}
}
