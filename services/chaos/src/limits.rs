//! Whether a cluster can bear a fault, and will show all that the experiment asserts.

use anyhow::{Context, Result};
use shoal_protocol::api::{Config, Health, OsdMapView, OsdView, Status};

use crate::POOL_SIZE;
use crate::failure::Cause;
use crate::plan::Fault;

pub(crate) fn require_health(status: &Status) -> Result<()> {
    let checks: Vec<_> =
        status.checks.iter().map(|check| format!("{}: {}", check.code, check.summary)).collect();
    let message =
        format!("the cluster is not healthy ({}); see `shoal health detail`", checks.join("; "));
    Cause::Unhealthy.unless(status.health == Health::Ok, message)
}

pub(crate) fn require_bearable(
    fault: Fault,
    status: &Status,
    map: &OsdMapView,
    config: &Config,
) -> Result<()> {
    let require = |holds, need: String| Cause::CannotBear.unless(holds, format!("{fault} {need}"));
    let osds = map.osds.iter().filter(|osd| takes_data(osd)).count();
    let largest = map.pools.iter().map(|pool| pool.size).fold(POOL_SIZE, u8::max);
    let needed = usize::from(match fault {
        Fault::RestartOsd | Fault::WipeOsd => POOL_SIZE,
        Fault::LoseOsd => largest + 1,
        Fault::KillLeader => POOL_SIZE + 1,
    });
    require(
        osds >= needed,
        format!("needs {needed} OSDs that are up and in, not {osds}; add some"),
    )?;

    if fault == Fault::KillLeader {
        let monitors = status.monitors.quorum.len();
        return require(monitors >= 3, format!("needs 3 monitors, not {monitors}; add some"));
    }
    for pool in &map.pools {
        let need = format!(
            "would stop pool {}, which has size {} and min_size {}; give it a larger size",
            pool.name, pool.size, pool.min_size
        );
        require(pool.size > pool.min_size, need)?;
    }
    if fault == Fault::LoseOsd {
        let share = (osds - 1) as f64 / map.osds.len() as f64;
        let need = "would leave fewer OSDs in than mon_osd_min_in_ratio allows; purge those that \
                    are out, or lower it";
        require(share >= option(config, "mon_osd_min_in_ratio")?, need.into())?;

        let mib = || map.osds.iter().filter(|osd| takes_data(osd)).map(|osd| osd.weight as f64);
        let room = (mib().sum::<f64>() - mib().fold(0.0, f64::max)) * f64::from(1 << 20);
        let fits = (status.usage.used_bytes as f64) < room * option(config, "backfillfull_ratio")?;
        require(fits, "needs room for all the data on one OSD fewer; add an OSD".into())?;
    }
    Ok(())
}

pub(crate) fn takes_data(osd: &OsdView) -> bool {
    osd.up && osd.r#in && osd.reweight > 0.0
}

pub(crate) fn option(config: &Config, name: &str) -> Result<f64> {
    let value = config.get(name).and_then(|value| value.as_f64());
    value.with_context(|| format!("the monitors have no option {name}; run their version of Shoal"))
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;
    use crate::fixtures::{map, status};
    use crate::plan::Experiment;

    /// The faults that the default release cannot bear after `change`.
    fn refused(change: impl FnOnce(&mut Status, &mut OsdMapView)) -> String {
        let (mut status, mut map) = (status(), map());
        change(&mut status, &mut map);
        let config = json!({"mon_osd_min_in_ratio": 0.5, "backfillfull_ratio": 0.9});
        let config = from_value(config).unwrap();
        let refusals = Experiment::Random.faults().iter().filter_map(|&fault| {
            let error = require_bearable(fault, &status, &map, &config).err()?;
            assert_eq!(Cause::of(&error), Cause::CannotBear);
            Some(fault.to_string())
        });
        refusals.collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn the_default_release_bears_everything() {
        assert_eq!(refused(|_, _| {}), "");
    }

    #[test]
    fn too_few_daemons_are_refused() {
        assert_eq!(refused(|_, map| map.osds[3].r#in = false), "lose-osd kill-leader");
        assert_eq!(refused(|_, map| map.pools[0].size = 4), "lose-osd");
        assert_eq!(refused(|_, map| map.osds.truncate(2)).split(' ').count(), 4);
        assert_eq!(refused(|status, _| status.monitors.quorum.truncate(2)), "kill-leader");
    }

    #[test]
    fn a_pool_with_no_copy_to_spare_is_refused() {
        for size in [1, 3] {
            let found = refused(|_, map| (map.pools[0].size, map.pools[0].min_size) = (size, size));
            assert_eq!(found, "restart-osd lose-osd wipe-osd");
        }
    }

    #[test]
    fn an_out_that_would_never_come_or_never_heal_is_refused() {
        assert_eq!(refused(|status, _| status.usage.used_bytes = 2800 << 20), "lose-osd");
        let dead = OsdView { up: false, r#in: false, ..map().osds.remove(0) };
        assert_eq!(refused(|_, map| map.osds.extend(vec![dead; 3])), "lose-osd");
    }

    #[test]
    fn a_warning_is_refused() {
        assert!(require_health(&status()).is_ok());
        let error = require_health(&Status { health: Health::Warn, ..status() }).unwrap_err();
        assert_eq!(Cause::of(&error), Cause::Unhealthy);
    }
}
