package attp.keycloak;

import java.util.Collection;
import java.util.LinkedHashMap;
import java.util.Map;

/** The protocol's levels with their default limits, for claims made without an authority. */
enum Level {
  L0("No Access", 0, 0),
  L1("Restricted", 1_000, 5_000),
  L2("Standard", 10_000, 50_000),
  L3("Elevated", 100_000, 500_000),
  L4("Full Access", 5_000_000, 20_000_000);

  private final String title;
  private final long actionLimitCents;
  private final long dayLimitCents;

  Level(String title, long actionLimitCents, long dayLimitCents) {
    this.title = title;
    this.actionLimitCents = actionLimitCents;
    this.dayLimitCents = dayLimitCents;
  }

  /** The highest level that one of the roles names, in either spelling; L0 if none does. */
  static Level highestIn(Collection<String> roles) {
    Level highest = L0;
    for (Level level : values()) {
      if (level.isNamedIn(roles)) {
        highest = level;
      }
    }
    return highest;
  }

  static boolean anyIn(Collection<String> roles) {
    return highestIn(roles).isNamedIn(roles);
  }

  private boolean isNamedIn(Collection<String> roles) {
    return roles.contains("attp-l" + ordinal()) || roles.contains("mcps-l" + ordinal());
  }

  /** The {@code attp} claim of an agent at this level, with comma-separated scopes. */
  Map<String, Object> claim(String scopes) {
    Map<String, Object> claim = new LinkedHashMap<>();
    claim.put("trust_level", ordinal());
    claim.put("trust_label", name() + " -- " + title);
    claim.put("payment_enabled", actionLimitCents > 0);
    claim.put("tx_limit", actionLimitCents);
    claim.put("day_limit", dayLimitCents);
    claim.put("scopes", scopes);
    claim.put("protocol_version", "1.0");
    return claim;
  }
}
