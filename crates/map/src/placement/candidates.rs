//! The OSDs that placement may choose, and the choice among them for one PG.

use std::collections::{BTreeMap, BTreeSet};

use super::draw::{FRACTION_BITS, SCALE_BITS, draw, least_exponential, osd_key, pg_key};
use crate::{Location, Osd, OsdId, PgId, Pool};

/// About this many candidates pass the first sieve, and each later one is this much wider.
const FIRST_WIDTH: u64 = 16;
const WIDENING: u64 = 4;
/// An exact draw costs about as much as sieving this many candidates.
const DRAW_COST: usize = 32;
const MOST_COPIES: usize = Pool::MAX_SIZE as usize;

#[derive(Debug)]
pub(super) struct Candidates {
    /// In the order of their ids, which breaks ties.
    all: Vec<Candidate>,
    /// Each one's key, and the exponential from which its draw is at least `unit`.
    sieve: Vec<(u64, u64)>,
    /// For each PG, about one candidate draws less than this.
    unit: u128,
    /// How many zones, hosts and OSDs there are.
    domain_counts: [usize; 3],
}

#[derive(Debug)]
struct Candidate {
    id: OsdId,
    key: u64,
    weight: u128,
    location: Location,
    /// Numbers for its zone, its host and itself.
    domains: [usize; 3],
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Chosen {
    count: u8,
    osds: [OsdId; MOST_COPIES],
}

/// How the candidates differ from earlier ones. One that has changed has both left and come.
pub(super) struct Turnover<'a> {
    candidates: &'a Candidates,
    left: BTreeSet<OsdId>,
    come: Vec<&'a Candidate>,
}

impl Candidates {
    pub(super) fn new<'a>(osds: impl Iterator<Item = &'a Osd>) -> Self {
        let (mut zones, mut hosts) = (BTreeMap::new(), BTreeMap::new());
        let all: Vec<Candidate> = osds
            .filter(|osd| osd.is_in && osd.weight > 0 && osd.reweight > 0)
            .map(|osd| {
                let zone = number(&mut zones, &osd.location.zone);
                let host = number(&mut hosts, (zone, &osd.location.host));
                Candidate {
                    id: osd.id,
                    key: osd_key(osd.id),
                    weight: u128::from(osd.weight) * u128::from(osd.reweight),
                    location: osd.location.clone(),
                    domains: [zone, host, osd.id.0 as usize],
                }
            })
            .collect();
        let total: u128 = all.iter().map(|it| it.weight).sum();
        let unit = (1 << (SCALE_BITS + FRACTION_BITS)) / total.max(1);
        let limit = |it: &Candidate| ((unit * it.weight) >> SCALE_BITS) as u64 + 1;
        let sieve = all.iter().map(|it| (it.key, limit(it))).collect();
        Self { sieve, unit, domain_counts: [zones.len(), hosts.len(), all.len()], all }
    }

    /// Ranks only those that draw below a bound, and raises it until no other could be chosen.
    pub(super) fn choose(&self, pg: PgId, size: usize) -> Chosen {
        let key = pg_key(pg);
        let mut width = FIRST_WIDTH;
        while width < self.all.len() as u64 {
            let mut ranking = rank(key, self.sift(key, width));
            // Every draw below the bound has passed the sieve, so these lead the whole ranking.
            let bound = self.unit.saturating_mul(width.into());
            ranking.retain(|&(draw, _)| draw < bound);
            let (chosen, reached) = pick(&ranking, size);
            if reached == self.domain_counts.map(|count| count.min(size)) {
                return chosen;
            }
            width *= WIDENING;
        }
        pick(&rank(key, &self.all), size).0
    }

    /// For shards, of which a domain may have to take several: each goes to the best OSD among the
    /// zones, and then the hosts, that have the fewest so far.
    pub(super) fn spread(&self, pg: PgId, size: usize) -> Vec<OsdId> {
        let mut ranking = rank(pg_key(pg), &self.all);
        let [mut zones, mut hosts] = [0, 1].map(|level| vec![0_u8; self.domain_counts[level]]);
        let next = || {
            let crowding = |it: &Candidate| (zones[it.domains[0]], hosts[it.domains[1]]);
            let best = (0..ranking.len()).min_by_key(|&index| crowding(ranking[index].1))?;
            let (_, chosen) = ranking.remove(best);
            zones[chosen.domains[0]] += 1;
            hosts[chosen.domains[1]] += 1;
            Some(chosen.id)
        };
        std::iter::from_fn(next).take(size).collect()
    }

    /// `None` if so many have come that a fresh choice costs less.
    pub(super) fn turnover_since(&self, earlier: &Self) -> Option<Turnover<'_>> {
        let come: Vec<_> = self.all.iter().filter(|it| !earlier.has_unchanged(it)).collect();
        let left = earlier.all.iter().filter(|it| !self.has_unchanged(it)).map(|it| it.id);
        (come.len() <= FIRST_WIDTH as usize + self.all.len() / DRAW_COST).then(|| Turnover {
            candidates: self,
            left: left.collect(),
            come,
        })
    }

    /// Those that may draw less than `width` units. Nearly all of placement's time goes here.
    fn sift(&self, pg_key: u64, width: u64) -> Vec<&Candidate> {
        let mut passed = Vec::new();
        for (&(key, limit), candidate) in self.sieve.iter().zip(&self.all) {
            // `limit` has 33 bits, and `width` is below the number of OSDs.
            if least_exponential(pg_key, key) < limit.wrapping_mul(width) {
                passed.push(candidate);
            }
        }
        passed
    }

    fn has_unchanged(&self, other: &Candidate) -> bool {
        self.get(other.id)
            .is_some_and(|it| (it.weight, &it.location) == (other.weight, &other.location))
    }

    fn get(&self, id: OsdId) -> Option<&Candidate> {
        self.all.binary_search_by_key(&id, |it| it.id).ok().map(|index| &self.all[index])
    }
}

impl Turnover<'_> {
    /// `None` if one of the earlier winners has left, since any candidate may take its place.
    pub(super) fn choose_again(&self, pg: PgId, size: usize, winners: &Chosen) -> Option<Chosen> {
        if winners.osds().iter().any(|osd| self.left.contains(osd)) {
            return None;
        }
        if self.come.is_empty() {
            return Some(*winners);
        }
        let winners = winners.osds().iter().filter_map(|&osd| self.candidates.get(osd));
        Some(pick(&rank(pg_key(pg), winners.chain(self.come.iter().copied())), size).0)
    }
}

impl Chosen {
    pub(super) fn osds(&self) -> &[OsdId] {
        &self.osds[..self.count.into()]
    }
}

fn rank<'a>(
    pg_key: u64,
    candidates: impl IntoIterator<Item = &'a Candidate>,
) -> Vec<(u128, &'a Candidate)> {
    let mut ranking: Vec<_> =
        candidates.into_iter().map(|it| (draw(pg_key, it.key, it.weight), it)).collect();
    ranking.sort_unstable_by_key(|&(draw, candidate)| (draw, candidate.id));
    ranking
}

/// Takes the best of each zone, then of each host, then any. Also says how many it had after each
/// of those passes, which is how many zones, hosts and OSDs the choice spans.
fn pick(ranking: &[(u128, &Candidate)], size: usize) -> (Chosen, [usize; 3]) {
    let mut osds = [OsdId(0); MOST_COPIES];
    let mut taken = [[0; 3]; MOST_COPIES];
    let (mut count, mut reached) = (0, [0; 3]);
    for (level, reached) in reached.iter_mut().enumerate() {
        for (_, candidate) in ranking {
            if count == size.min(MOST_COPIES) {
                break;
            }
            if taken[..count].iter().all(|other| other[level] != candidate.domains[level]) {
                (osds[count], taken[count]) = (candidate.id, candidate.domains);
                count += 1;
            }
        }
        *reached = count;
    }
    (Chosen { count: count as u8, osds }, reached)
}

fn number<K: Ord>(numbers: &mut BTreeMap<K, usize>, key: K) -> usize {
    let next = numbers.len();
    *numbers.entry(key).or_insert(next)
}
