#include "tests/sim/namespace_model.h"

#include <algorithm>
#include <utility>

namespace lhrs::sim {

using Kind = NameCall::Kind;
using Outcome = NameCall::Outcome;

bool Tree::is_empty(Label directory) const {
  const auto first = entries.lower_bound({directory, ""});
  return first == entries.end() || first->first.first != directory;
}

bool Tree::lies_in(Label directory, Label ancestor) const {
  if (directory == ancestor) return true;
  const auto entry =
      std::ranges::find(entries, directory, [](const auto& named) { return named.second; });
  return entry != entries.end() && lies_in(entry->first.first, ancestor);
}

bool Tree::apply(const NameCall& call) {
  if (!directories.contains(call.slot.first)) return false;
  const auto entry = entries.find(call.slot);
  const bool exists = entry != entries.end();
  switch (call.kind) {
    case Kind::kLookup:
      return exists && (call.outcome != Outcome::kDone || entry->second == call.label);
    case Kind::kLink:
      if (std::ranges::none_of(entries,
                               [&](const auto& named) { return named.second == call.label; }))
        return false;
      [[fallthrough]];
    case Kind::kCreate:
    case Kind::kMkdir:
      if (exists) return false;
      entries[call.slot] = call.label;
      if (call.kind == Kind::kMkdir) directories.insert(call.label);
      return true;
    case Kind::kUnlink:
    case Kind::kRmdir:
      if (!exists || directories.contains(entry->second) != (call.kind == Kind::kRmdir) ||
          !is_empty(entry->second))
        return false;
      directories.erase(entry->second);
      entries.erase(entry);
      return true;
    default:
      return exists && directories.contains(call.target.first) && rename(call);
  }
}

bool Tree::rename(const NameCall& call) {
  const Label moved = entries.at(call.slot);
  const auto target = entries.find(call.target);
  const bool taken = target != entries.end();
  if (call.kind == (taken ? Kind::kRenameNoReplace : Kind::kExchange)) return false;
  if (taken && target->second == moved) return true;
  if (lies_in(call.target.first, moved)) return false;
  if (call.kind == Kind::kExchange) {
    if (lies_in(call.slot.first, target->second)) return false;
    entries[call.slot] = std::exchange(target->second, moved);
    return true;
  }
  if (taken) {
    if (directories.contains(moved) != directories.contains(target->second) ||
        !is_empty(target->second))
      return false;
    directories.erase(target->second);
  }
  entries.erase(call.slot);
  entries[call.target] = moved;
  return true;
}

void NamespaceModel::explore(const State& state, std::set<State>& seen) {
  if (!seen.insert(state).second) return;
  for (size_t i = 0; i < state.second.size(); ++i) {
    State next = state;
    const NameCall call = next.second[i];
    next.second.erase(next.second.begin() + static_cast<int>(i));
    if (next.first.apply(call) == (call.outcome != Outcome::kRefused)) explore(next, seen);
  }
}

bool NamespaceModel::advance(const std::vector<NameCall>& calls) {
  std::set<State> reachable;
  for (State state : states_) {
    state.second.insert(state.second.end(), calls.begin(), calls.end());
    explore(state, reachable);
  }
  std::erase_if(reachable, [](const State& state) {
    return std::ranges::any_of(
        state.second, [](const NameCall& call) { return call.outcome != Outcome::kUnknown; });
  });
  if (reachable.empty()) return false;
  states_ = std::move(reachable);
  return true;
}

bool NamespaceModel::settle(const Tree& seen) {
  if (!advance({}) ||
      std::ranges::none_of(states_, [&](const State& state) { return state.first == seen; }))
    return false;
  states_ = {State(seen, {})};
  return true;
}

}  // namespace lhrs::sim
