# find_package(tchannel) gives the targets tchannel::tchannel and tchannel::static.

get_filename_component(_tchannel_prefix "${CMAKE_CURRENT_LIST_DIR}/../../.." ABSOLUTE)

if(NOT TARGET tchannel::tchannel)
  add_library(tchannel::tchannel SHARED IMPORTED)
  set_target_properties(tchannel::tchannel PROPERTIES
    IMPORTED_LOCATION "${_tchannel_prefix}/lib/libtchannel${CMAKE_SHARED_LIBRARY_SUFFIX}"
    INTERFACE_INCLUDE_DIRECTORIES "${_tchannel_prefix}/include")

  add_library(tchannel::static STATIC IMPORTED)
  set_target_properties(tchannel::static PROPERTIES
    IMPORTED_LOCATION "${_tchannel_prefix}/lib/libtchannel.a"
    INTERFACE_INCLUDE_DIRECTORIES "${_tchannel_prefix}/include"
    INTERFACE_LINK_LIBRARIES "@STATIC_LIBS@")
endif()

unset(_tchannel_prefix)
