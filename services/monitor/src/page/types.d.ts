// What the page reads of the API's bodies, which crates/protocol/src/api defines.

interface Status {
  cluster: string;
  health: "HEALTH_OK" | "HEALTH_WARN" | "HEALTH_ERR";
  checks: { code: string; severity: "warn" | "error"; summary: string; detail: string[] }[];
  epoch: number;
  monitors: { total: number; quorum: string[] };
  osds: { total: number; up: number; in: number };
  pgs: { total: number };
  objects: { total: number; degraded: number; misplaced: number; unfound: number };
  usage: { stored_bytes: number; used_bytes: number; capacity_bytes: number };
  recovery: {
    objects_per_second: number;
    bytes_per_second: number;
    bytes_remaining: number;
    objects_remaining: number;
    bytes_done: number;
    eta_seconds: number | null;
  };
  redundancy: { fewest_copies: number | null; summary: string };
}

interface Pool {
  id: number;
  name: string;
  size: number;
  min_size: number;
}

interface Pg {
  pgid: string;
  state: string;
  up: (number | null)[];
  acting: (number | null)[];
  objects: number;
  bytes: number;
}

interface Osd {
  id: number;
  host: string;
  zone: string;
  seat: string;
  up: boolean;
  in: boolean;
  reweight: number;
  capacity_bytes: number;
  used_bytes: number;
  used_ratio: number;
  pgs: number;
  primary_pgs: number;
}

interface Reservation {
  item: string;
  prio: number;
  kind: string;
  seconds: number;
}

interface Reserver {
  max_allowed: number;
  queues: { items: Reservation[] }[];
  in_progress: Reservation[];
}

interface OsdReservations {
  osd: number;
  local_reservations: Reserver;
  remote_reservations: Reserver;
}

interface EpochEvent {
  epoch: number;
  unix_time_ms: number;
  causes: { kind: string; text: string }[];
}

interface Config {
  nearfull_ratio: number;
  backfillfull_ratio: number;
}

interface Explanation {
  pgid: string;
  state: string;
  up: (number | null)[];
  acting: (number | null)[];
  summary: string;
  details: string[];
  safety: string;
  advice: string[];
  seconds: number;
  bytes_remaining: number;
}

interface WhatIf {
  summary: string[];
  osds: { id: number; in: boolean; used_ratio: number; used_ratio_now: number }[];
  ok_to_stop: { safe: boolean; reason: string };
}

// The page's own.

/** One reading of the cluster. */
interface Snapshot {
  status: Status;
  pgs: Pg[];
  osds: Osd[];
  reservations: OsdReservations[];
  pools: Pool[];
  config: Config;
  events: EpochEvent[];
}

/** What the inspector shows. */
interface Subject {
  kind: "pg" | "osd" | "host" | "zone";
  name: string;
}

/** What the monitor said of a subject. */
interface Finding {
  explanation?: Explanation;
  forecast?: WhatIf;
  failure?: string;
}

/** An element as it should be. An attribute named `--x` is a custom property of its style. */
interface View {
  tag: string;
  attributes: Record<string, string | number | boolean | undefined>;
  children: (View | string)[];
}

type Content = View | string | false | null | undefined | Content[];
