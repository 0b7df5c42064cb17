//! The two kinds of tenant in Lockward's tables: a lock service, and a cluster.

/// Whether a name identifies a lock service or a cluster.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Tenant {
    Service,
    #[cfg(feature = "dlm")]
    Cluster,
}

impl Tenant {
    /// The table that has one row for each name.
    pub(super) fn table(self) -> &'static str {
        match self {
            Self::Service => "lockward_leases",
            #[cfg(feature = "dlm")]
            Self::Cluster => "lockward_clusters",
        }
    }

    /// The statement that inserts the rows for the name `$1`, unless they exist.
    pub(super) fn insert_statement(self) -> &'static str {
        match self {
            Self::Service => {
                "WITH lease AS (INSERT INTO lockward_leases (name) VALUES ($1) ON CONFLICT DO NOTHING)
                INSERT INTO lockward_services (name) VALUES ($1) ON CONFLICT DO NOTHING"
            }
            #[cfg(feature = "dlm")]
            Self::Cluster => "INSERT INTO lockward_clusters (name) VALUES ($1) ON CONFLICT DO NOTHING",
        }
    }
}
