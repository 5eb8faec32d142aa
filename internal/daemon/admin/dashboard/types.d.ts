// The parts of the routes' JSON that the dashboard reads. The Go side is internal/schema/api and internal/report.

interface Status {
  status: string;
  problems?: string[];
  time: string;
  version: string;
  listen: string;
  hosts: string[];
  shadow: boolean;
  pools: Pool[];
  overrides?: Override[];
  backoffs: BackOff[] | null;
  budgets?: Budget[];
  unpriced?: string[];
  program?: string;
  zone?: string;
  caller?: { name: string; role: string };
  fleet?: { node: string; nodes: unknown[] };
}

interface Override {
  kind: "pause" | "limit";
  agent: string;
  pool?: string;
  cap?: string;
  usd?: string;
  until?: string;
  actor?: string;
}

type Verb = "pause" | "limit" | "resume" | "lift";

interface BackOff {
  id: string;
  owner: string;
  covers: string;
  cause: string;
  until: string;
  next_probe?: string;
}

interface Budget {
  name: string;
  agent?: string;
  workload?: string;
  identity?: string;
  scope?: string;
  run?: string;
  owner?: string;
  pool?: string;
  model?: string;
  unit: string;
  cap: number;
  used: number;
  set_aside?: number;
  per?: string;
  ends?: string;
  runs_out?: string;
  each?: boolean;
  soft?: boolean;
  shadow?: boolean;
}

interface Hold {
  agent_id: string;
  requests: number;
  rule?: string;
  waits_for: string;
  intent_id: string;
  method?: string;
  path?: string;
  waited_seconds: number;
  turn_seconds?: number;
}

interface BillRow {
  key: string;
  calls: number;
  usd: number;
  subscription_usd?: number;
  cache_saved_usd?: number;
}

interface Bill {
  rows: BillRow[] | null;
}

interface Quota {
  refills?: boolean;
  resource: string;
  limit: number;
  remaining: number;
  reset: number;
  forecast: { burn_rate: number; tte_p50: number | null; tte_p90: number | null; tte_p99: number | null; p_exhaustion: number };
}

interface Pool extends Quota {
  owner: string;
  status: string;
  state: "calm" | "pacing" | "empty";
  summary: string;
  culprits?: string[];
  holds?: Hold[];
  in_flight: number;
  window_seconds: number;
  reserved: number;
  held: number;
  unmetered?: boolean;
  agents: Spender[] | null;
  history?: { time: number; remaining: number }[];
  fan?: { time: number; p50: number; p90: number; p99: number }[];
}

interface Spender {
  agent_id: string;
  used: number;
  held: number;
  used_before?: number;
  refused?: number;
  paced?: string;
}

interface Row {
  key: string;
  resource: string;
  model?: string;
  unit: string;
  requests: number;
  cost: number;
  estimated?: number;
  saved: number;
  held: number;
  denied: number;
  shadow_held?: number;
  shadow_denied?: number;
}

interface Advice {
  agent_id: string;
  request: string;
  resource: string;
  cost: number;
  saving: number;
  message: string;
}

interface Spending {
  rows: Row[] | null;
  advice: Advice[] | null;
}

interface Verdict {
  seq: number;
  time: string;
  intent_id: string;
  agent_id: string;
  identity_id: string;
  workload_id: string;
  scope_id: string;
  urgency: string;
  owner?: string;
  resource?: string;
  method?: string;
  path?: string;
  expected_cost: number;
  decision?: string;
  reason?: string;
  reason_words?: string;
  times?: number;
  rule?: string;
  wait_seconds: number;
  retry?: string;
  retry_at?: string;
  identity_switch?: string;
  stale?: boolean;
  shadow?: boolean;
  matched?: string[];
  remedy?: string;
  why?: string;
  advice?: string;
  declared?: boolean;
  draws?: Record<string, number>;
  pools?: (Quota & { committed: number })[];
}

interface Explanation extends Verdict {
  state: string;
  hold?: Verdict;
  tries?: { refused: { time: string; status: number } }[];
  end?: { outcome: string; status?: number };
  spent: Record<string, number>;
  estimated_resources?: string[];
}
