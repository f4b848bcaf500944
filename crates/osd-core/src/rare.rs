//! Branches that a healthy cluster seldom takes. The simulator counts them, to show that its runs
//! reach each one.

macro_rules! rare {
    ($($name:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Rare {
            $($name,)*
        }

        impl Rare {
            pub const ALL: &[Self] = &[$(Self::$name),*];
        }
    };
}

rare! {
    MapGap,
    MapFromPeer,
    PeeringRestarted,
    LostIntervalSkipped,
    CopyDisowned,
    CopyPromoted,
    DivergentSuperseded,
    DivergentCreation,
    DivergentWhileMissing,
    DivergentRolledBack,
    DivergentOverwrite,
    RolledBackBeforeBackfill,
    BackfillRestarted,
    BackfillResumed,
    BackfillPassedUnfound,
    StrayJoinedActing,
    DuplicateRequest,
    OvertakenAttempt,
    RecoveredOnDemand,
    DeletedWhileMissing,
    WriteAskedAgain,
    WriteAwaitedSpace,
    WriteRefusedFull,
    ReadAwaitedLease,
    SourceRuledOut,
    PullAbandoned,
    OwnCopyDamaged,
    DamageUnrepairable,
    DamageFoundBeforeRemoval,
    StrayKeptForDamage,
    ScrubRepaired,
    LostRevert,
    LostDelete,
    LocalSlotPreempted,
    RemoteSlotPreempted,
    BackfillRejected,
    RopFoundNoRoom,
    WriteToPlannedObject,
    WriteDuringScan,
    StrayDeleted,
    TwoShardsOnOneOsd,
    ShardRebuilt,
    ReadAroundDamage,
    TooFewShards,
    ClonedInMerge,
    ClonedBeforeBackfill,
    DivergentUndoneFromClone,
    CloneRecovered,
    SharingRecovered,
    SharingGivenUp,
    CloneLeftToBackfill,
    ClonedDuringRead,
    ClonedDuringReadBack,
    CloneTrimmed,
}
