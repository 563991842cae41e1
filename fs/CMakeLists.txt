# These folders compile as one unit; each uses only those before it.
lhrs_library(lhrs_vfs "metadata;operations;data;lease;vfs" lhrs_client)
lhrs_library(lhrs_admin admin lhrs_vfs)
lhrs_library(lhrs_fsck fsck lhrs_vfs)
lhrs_library(lhrs_fuse fuse lhrs_vfs lhrs_command PkgConfig::fuse)
lhrs_library(lhrs_cli cli lhrs_admin lhrs_fsck lhrs_fuse lhrs_planning lhrs_web $<LINK_ONLY:Boost::json>)

add_executable(lhrsfs cli/main.cc)
target_link_libraries(lhrsfs PRIVATE lhrs_cli lhrs_allocator)
