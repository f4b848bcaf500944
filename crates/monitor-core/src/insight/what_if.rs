//! What would follow if some OSDs went down or out. It works on a copy of the map.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use shoal_map::{Change, DownReason, Holder, Osd, OsdId, OsdMap};
use shoal_protocol::api::{OsdForecast, PgForecast, WhatIf, WhatIfParameters};
use shoal_protocol::pg::{PgState, Usage};

use super::fate::Fate;
use super::schedule::Job;
use super::{Absence, Insight};
use crate::RequestError;
use crate::statistics::PgStatus;
use crate::words::{agreeing, amount, counted, listed, percent, sentence, span};

const MAX_LISTED_PGS: usize = 1000;
/// What an object takes on disk beside its data: its name, manifest and index entries.
const OBJECT_OVERHEAD_BYTES: u64 = 200;

/// The data that would move, and where it would end up.
#[derive(Default)]
struct Moves {
    jobs: Vec<Job>,
    received: BTreeMap<OsdId, Usage>,
    released: BTreeMap<OsdId, Usage>,
    /// PGs for which too few OSDs would be in and up.
    short: usize,
}

impl Insight<'_> {
    pub fn what_if(&self, parameters: &WhatIfParameters) -> Result<WhatIf, RequestError> {
        let (down, out) = self.scenario(parameters)?;
        let stopping = down.iter().copied().filter(|&osd| self.map.is_up(osd)).collect();
        let mut after = self.map.clone();
        for &osd in &stopping {
            after.apply_change(&Change::Down { osd, reason: DownReason::Operator });
        }
        out.iter().for_each(|&osd| after.apply_change(&Change::Out { osd, automatic: false }));

        let (mut moves, mut harmed, mut pgs_degraded) = (Moves::default(), Vec::new(), 0);
        let mut pgs_unknown = 0;
        for pg in self.all_pgs() {
            let mut fate = self.fate(&pg, &stopping);
            // Only a PG that loses an OSD is placed afresh, which is the dear part.
            let is_moved = self.map.placed(pg.id).iter().any(|osd| out.contains(osd));
            let placed =
                if is_moved || pg.sets.is_coded { &after } else { self.map }.placed_set(pg.id);
            let up: Vec<Holder> =
                placed.holders(pg.sets.is_coded).filter(|it| after.is_up(it.osd)).collect();
            let temp = self.map.pg_temp().get(&pg.id);
            fate.is_inactive |=
                up.is_empty() && !temp.is_some_and(|it| it.iter().any(|&osd| after.is_up(osd)));
            self.plan(&pg, &fate, &up, &after, &mut moves);
            pgs_unknown += usize::from(pg.state.contains(PgState::PEERING));
            pgs_degraded += usize::from(fate.is_degraded);
            let Fate { is_inactive: inactive, is_lost: lost, whole, .. } = fate;
            if inactive || lost {
                let whole_copies = whole.iter().map(|holder| holder.osd).collect();
                harmed.push(PgForecast { pgid: pg.id.to_string(), inactive, lost, whole_copies });
            }
        }
        harmed.sort_by_key(|pg| !pg.lost);
        let osds: Vec<_> = after.osds().map(|osd| self.forecast(osd, &moves)).collect();
        let limit = self.map.options().backfillfull_ratio;
        let overfull: Vec<_> = (osds.iter().filter(|osd| osd.bytes_to_receive > 0))
            .filter_map(|osd| (osd.used_ratio >= limit).then_some(osd.id))
            .collect();
        let total: Usage = moves.received.values().copied().sum();
        let mut forecast = WhatIf {
            epoch: self.map.epoch(),
            summary: Vec::new(),
            pgs_inactive: harmed.iter().filter(|pg| pg.inactive).count(),
            pgs_degraded,
            pgs_unknown,
            pgs_lost: harmed.iter().filter(|pg| pg.lost).count(),
            pgs: harmed.into_iter().take(MAX_LISTED_PGS).collect(),
            bytes_to_move: total.bytes,
            objects_to_move: total.objects,
            eta_seconds: match () {
                () if moves.jobs.is_empty() => Some(0.0),
                () => self.seconds_for(&moves.jobs).filter(|_| overfull.is_empty()),
            },
            osds,
            ok_to_stop: self.safety(Absence::Stopped, &down)?,
            down: down.into_iter().collect(),
            out: out.into_iter().collect(),
        };
        forecast.summary = self.in_words(&forecast, &overfull, moves.short);
        Ok(forecast)
    }

    /// The OSDs that go down, and those that go out.
    fn scenario(
        &self,
        parameters: &WhatIfParameters,
    ) -> Result<(BTreeSet<OsdId>, BTreeSet<OsdId>), RequestError> {
        let (mut down, mut out) = (self.named(&parameters.down)?, self.named(&parameters.out)?);
        let mut located = self.located("host", &parameters.host, |osd| &osd.location.host)?;
        located.extend(self.located("zone", &parameters.zone, |osd| &osd.location.zone)?);
        let (goes_down, goes_out) = match parameters.only.as_deref() {
            None => (true, true),
            Some(_) if located.is_empty() => {
                return Err(RequestError::invalid("`only` is for a host or a zone; leave it out"));
            }
            Some("down") => (true, false),
            Some("out") => (false, true),
            Some(_) => return Err(RequestError::invalid("`only` must be `down` or `out`")),
        };
        down.extend(located.iter().filter(|_| goes_down));
        out.extend(located.iter().filter(|_| goes_out));
        if down.is_empty() && out.is_empty() {
            let cure = "say what fails, with `down`, `out`, `host` or `zone`, as in ?out=1,2";
            return Err(RequestError::invalid(cure));
        }
        Ok((down, out))
    }

    fn named(&self, list: &Option<String>) -> Result<BTreeSet<OsdId>, RequestError> {
        let find = |name: &str| {
            let osd = name.trim().parse().map_err(RequestError::invalid)?;
            self.map.osd(osd).map(|_| osd).ok_or(RequestError::NoSuchOsd(osd))
        };
        list.iter().flat_map(|list| list.split(',')).map(find).collect()
    }

    /// A name may itself have a comma, so the whole list is tried as one first.
    fn located(
        &self,
        level: &str,
        list: &Option<String>,
        name_of: fn(&Osd) -> &String,
    ) -> Result<BTreeSet<OsdId>, RequestError> {
        let Some(list) = list else { return Ok(BTreeSet::new()) };
        let known = BTreeSet::from_iter(self.map.osds().map(|osd| name_of(osd).as_str()));
        let names = match known.contains(list.as_str()) {
            true => BTreeSet::from([list.as_str()]),
            false => list.split(',').map(str::trim).collect(),
        };
        if let Some(name) = names.iter().find(|name| name.is_empty() || !known.contains(*name)) {
            let name = format!("{name:.253}");
            return Err(RequestError::NoSuchLocation(format!("{level} {name:?}")));
        }
        let osds = self.map.osds().filter(|osd| names.contains(name_of(osd).as_str()));
        Ok(osds.map(|osd| osd.id).collect())
    }

    fn plan(
        &self,
        pg: &PgStatus<'_>,
        fate: &Fate,
        up: &[Holder],
        after: &OsdMap,
        moves: &mut Moves,
    ) {
        let all = pg.usage();
        let lacks = |holder: Holder| match pg.peered() {
            Some(report) if pg.sets.holders().any(|member| member == holder) => {
                report.lacking.iter().filter(|it| it.0 == holder).map(|it| it.1).sum()
            }
            None if pg.sets.acts(holder) => Usage::default(),
            _ => all,
        };
        let is_short = up.len() < self.sizes(pg.id).0;
        moves.short += usize::from(is_short);
        let Some(&Holder { osd: first, .. }) = up.first().filter(|_| !fate.is_lost) else { return };
        let needs: BTreeMap<OsdId, Usage> = up
            .iter()
            .map(|&it| (it.osd, lacks(it)))
            .filter(|it| it.1 != Usage::default())
            .collect();
        for (&osd, &need) in &needs {
            let received = moves.received.entry(osd).or_default();
            *received = *received + need;
        }
        if !needs.is_empty() {
            let leader = pg.sets.acting_holders().find(|holder| fate.whole.contains(holder));
            let primary = leader.filter(|_| needs.contains_key(&first)).map_or(first, |it| it.osd);
            let remotes = needs.keys().copied().filter(|&osd| osd != primary).collect();
            moves.jobs.push(Job { primary, remotes, amount: needs.values().copied().sum() });
        }
        // Only a clean PG has the copies elsewhere deleted.
        let leavers = pg.sets.holders().filter(|holder| !up.contains(holder));
        let leavers = leavers.map(|holder| (holder.osd, all.saturating_sub(lacks(holder))));
        let strays = pg.strays().iter().filter(|&&osd| up.iter().all(|it| it.osd != osd));
        for (osd, held) in leavers.chain(strays.map(|&osd| (osd, all))) {
            if after.is_up(osd) && !is_short {
                let released = moves.released.entry(osd).or_default();
                *released = *released + held;
            }
        }
    }

    fn forecast(&self, osd: &Osd, moves: &Moves) -> OsdForecast {
        let of = |sums: &BTreeMap<OsdId, Usage>| sums.get(&osd.id).copied().unwrap_or_default();
        let on_disk = |usage: Usage| {
            usage.bytes.saturating_add(usage.objects.saturating_mul(OBJECT_OVERHEAD_BYTES))
        };
        let disk = self.statistics.osd(osd.id);
        let used_now = disk.map_or(0, |disk| disk.used_bytes);
        let used_bytes = (used_now.saturating_add(on_disk(of(&moves.received))))
            .saturating_sub(on_disk(of(&moves.released)));
        let capacity = disk.map_or(osd.weight.saturating_mul(1 << 20), |disk| disk.capacity_bytes);
        let ratio = |bytes: u64| bytes as f64 / capacity.max(1) as f64;
        OsdForecast {
            id: osd.id,
            up: osd.is_up,
            r#in: osd.is_in,
            used_ratio: ratio(used_bytes),
            used_ratio_now: ratio(used_now),
            used_bytes,
            bytes_to_receive: of(&moves.received).bytes,
        }
    }

    fn in_words(&self, forecast: &WhatIf, overfull: &[OsdId], short: usize) -> Vec<String> {
        let options = self.map.options();
        let pgs = |count: usize| counted(count, "PG");
        let mut lines = Vec::new();
        let mut say = |applies: bool, text: String| lines.extend(applies.then(|| sentence(&text)));
        let &WhatIf { pgs_lost, pgs_inactive, pgs_degraded, pgs_unknown, .. } = forecast;
        say(
            pgs_lost > 0,
            format!("{} would lose data, unless an OSD that is down comes back", pgs(pgs_lost)),
        );
        say(pgs_inactive > 0, format!("{} would not serve", pgs(pgs_inactive)));
        say(
            pgs_unknown > 0,
            format!("nothing is sure for {} still peering; ask again", pgs(pgs_unknown)),
        );
        say(
            pgs_lost + pgs_inactive + pgs_unknown == 0,
            "no data would be lost, and every PG would serve".into(),
        );
        say(pgs_degraded > 0, format!("{} would be short of copies", pgs(pgs_degraded)));
        say(
            !overfull.is_empty(),
            format!(
                "the data would not fit: {} would pass backfillfull_ratio, {}",
                listed(overfull),
                percent(options.backfillfull_ratio)
            ),
        );
        let moved = Usage { objects: forecast.objects_to_move, bytes: forecast.bytes_to_move };
        let time = match forecast.eta_seconds.and_then(|it| Duration::try_from_secs_f64(it).ok()) {
            Some(time) => format!(", in about {} at the measured rate", span(time)),
            None if overfull.is_empty() => "; no rate has been measured yet".to_owned(),
            None => String::new(),
        };
        say(moved != Usage::default(), format!("{} would move{time}", amount(moved)));
        say(moved == Usage::default(), "nothing would move".into());

        let is_in = |osd: &&OsdForecast| osd.r#in && !osd.up;
        let waiting: Vec<_> = forecast.osds.iter().filter(is_in).map(|osd| osd.id).collect();
        say(
            !waiting.is_empty(),
            format!(
                "{} would be down but in, and {} copies are not rebuilt until {} marked out",
                listed(&waiting),
                agreeing(&waiting, "its", "their"),
                agreeing(&waiting, "it is", "they are"),
            ),
        );
        say(
            waiting.is_empty() && short > 0,
            format!("{} could not become clean, as too few OSDs would be in", pgs(short)),
        );
        lines
    }
}
